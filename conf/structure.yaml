video: ???          # from a fixed camera
audio: null         # a file, a pattern or a list; by default the video's own, if it has two channels; [] for none
channels: null      # the two microphones, such as [1,4]; by default the first and the last
output_dir: ???     # gets track.csv and structure.png
overwrite: false
mode: smooth        # for track.csv: smooth, filter, frame or fusion; the figure shows all four
width: 120          # columns to which the pictures are shrunk
max_spacing: 0.7    # metres; the microphones are no further apart than this
passes: 50          # of EM, at most
