# Several speakers, by the joint probabilistic data association filter with stream weights.
name: jpdaf
weights: learned  # or the file of a network trained anew, or one fixed weight such as 1.0
smooth: true  # use later frames too; false gives what a live system would have known
confirm_s: 0.2  # a track counts once it has been heard or seen for this long
patience_s: 1.5  # a track ends when it has been neither for this long
guess_s: 3.0  # with smooth, a mouth gets pixels through a gap of up to this long between sightings
agility: 1.0  # scales how fast people are expected to move
directions: auto  # srp (SRP-PHAT), music (NormMUSIC), or auto: music for arrays under 12 cm
