defaults:
  - _self_
  - tracker: dsw

# Either a recording ...
audio: null       # a multichannel file, or a file for each microphone: [a.wav,b.wav] or "mic*.wav";
                  # - reads WAV or bare samples from a pipe, and writes each row once it is known
video: null       # its own sound is used if it has a channel for each microphone
rig: null         # where the microphones and the camera are
face_file: null   # a YuNet ONNX model, or viola_jones; null fetches YuNet once
channels: null    # each microphone's channel, from 1, such as [2,3,4,5]; null follows the rig
# Only for sound with no header:
sample_rate: null    # such as 16000
channel_count: null  # such as 4
sample_format: null  # s16le, s24le, s32le, f32le, u8, ...; or as arecord names it, S16_LE
# ... or measurements.
input: null       # a sequence table; for several speakers, a folder

checkpoint: null  # a trained tracker; null is the built-in one for audio and video azimuths
trust_code: false # let the checkpoint import models of your own
output: ???       # the track, as .csv, .tsv, .xlsx or .parquet; - is standard output
overlay: null     # also write the video with the track drawn on it, such as out.mp4
overwrite: false

# Only for several speakers (tracker=jpdaf or tracker=mixture):
voices_dir: null  # a new folder for one WAV file a speaker
beamformer: mvdr  # or delay_and_sum
rttm_file: null   # who spoke when
