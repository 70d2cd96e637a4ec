checkpoint: null  # a trained tracker; null is the built-in one for audio and video azimuths
output: ???  # the ONNX file, such as step.onnx
trust_code: false  # let the checkpoint import models of your own
overwrite: false
