# Several speakers, by the joint probabilistic data association filter with stream weights.
name: jpdaf
weights: adaptive  # each track tunes its own; or `learned`, a trained file, or a number such as 1.0
smooth: true  # use later frames too; false gives what a live system would have known
confirm_s: 0.2  # no track counts before it has been heard or seen for this long
patience_s: 1.5  # a person who has been neither for this long has no rows, but keeps the number
guess_s: 4.0  # with smooth, a mouth gets pixels through a gap of up to this long between sightings
agility: 1.0  # scales how fast people are expected to move
directions: auto  # srp (SRP-PHAT), music (NormMUSIC), or auto: music for arrays under 12 cm
