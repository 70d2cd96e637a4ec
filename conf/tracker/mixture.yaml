# Several speakers in the picture, by the Gaussian mixture tracker of Gebru et al. (2017).
name: mixture
appearance_weight: 1.0  # what colour, sound and faces count for in the likelihood
audio_weight: 0.3  # 0 follows faces without the sound
face_weight: 5.0
agility: 1.0  # scales how fast people are expected to move
samples: 48  # places at which the likelihood is evaluated, for each speaker and frame
components: 3  # the most Gaussians that describe one speaker
confirm_faces: 5  # a track counts once its face has been detected this often
patience_s: 2.0  # a track ends when it has been neither seen nor heard for this long
directions: srp  # how sound is searched: srp (SRP-PHAT) or music (NormMUSIC)
