# Either one recording ...
audio: null       # a multichannel file, or a file for each microphone: [a.wav,b.wav] or "mic*.wav"
video: null
truth: null       # a table with time, and azimuth_deg or x and y
output: null      # the sequence table to write
# ... or a folder of them.
input: null       # each folder in it holds sound, a video, and perhaps rig.yaml and truth.csv
output_dir: null  # gets a table for each, named after its folder

rig: null         # with input, the rig of the folders that have none of their own
person: null      # whose truth to take; null is the first in the file
face_file: null   # a YuNet ONNX model, or viola_jones; null fetches YuNet once
snr_db: null      # add white noise at this signal-to-noise ratio
turn_deg: 0.0     # turn the picture counter-clockwise
seed: 0           # of the noise
overwrite: false

channels: null    # each microphone's channel, from 1, such as [2,3,4,5]; null follows the rig
# Only for sound with no header:
sample_rate: null    # such as 16000
channel_count: null  # such as 4
sample_format: null  # s16le, s24le, s32le, f32le, u8, ...; or as arecord names it, S16_LE
