# The rig of the rendered scenes in docs/recordings.md.
microphones: [[0, -0.11, 0], [0, -0.04, 0], [0, 0.04, 0], [0, 0.11, 0]]
camera: {fov_deg: 61, size: [320, 240]}
