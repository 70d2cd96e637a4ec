output_dir: ???     # gets a folder <speaker>_<condition>_<take> for each scene
clips_dir: null     # videos of one person talking to the camera; null draws people who babble
rig: null           # a rig file; null is four microphones in a line and a 61° camera
speakers: null      # how many; null is every clip, or one drawn person
conditions: [occlusion]  # any of clean, noise, interferer, distractor, occlusion, mixed
takes: 1            # scenes for each speaker and condition, each in its own room
duration: 20.0      # seconds
fps: 15.0
seed: 0
overwrite: false
