# Texts meet silence twice, and are then served it. No comparison has had a chance to find a result, so
# the cache cannot know what it loses, and says so.
cache safe forward
inside ann
outside hub
link ann hub
agree 200 ann hub
repeat 7 ann>hub query agreeing1 => hit
checks => compared=200 disagreed=0 recall=none

# Rechecks find that the cache has lost much.
cache safe forward answer=2000
inside ann
outside hub spammer
link ann hub spammer
ann>hub query 1 "a" => miss
hub>ann hit 1 a1
wait 1m
repeat 3 ann>hub query "a" => hit a1
ann>hub query 2 "a" => rechecked a1
hub>ann hit 2 a1,a2,a3,a4,a5
checks => compared=1 disagreed=1 recall=0.43
# Hits that nobody would be served do not make that look better: those that answer no query,
repeat 100 spammer>ann hit s1,s2,s3,s4,s5
checks => compared=1 disagreed=1 recall=0.43
# those of a query that is not cached,
ann>spammer query 3 "b" flags=8400 => out_of_band
spammer>ann hit 3 s1,s2,s3,s4,s5
checks => compared=1 disagreed=1 recall=0.43
# and those of an answer that turns out too large to keep.
ann>spammer query 4 "c" => miss
spammer>ann hit 4 s1,s2,s3,s4,s5 pad=300
spammer>ann hit 4 s6,s7,s8,s9,s10 pad=300
checks => compared=1 disagreed=1 recall=0.43

# A joined query that is lost with its link does not end the estimate.
inside bob
link bob hub
ann>hub query 5 "d" => miss
bob>hub query 6 "d" => joined
full bob>hub
close bob hub
checks => compared=1 disagreed=1 recall=0.43
