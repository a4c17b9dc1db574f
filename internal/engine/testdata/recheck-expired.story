# An answer that expires is compared with the next.
cache safe forward
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
hub>ann hit 1 old
wait 4m
ann>hub query 2 "a" => hit old
wait 1m
stored => entries=0 hits=0
ann>hub query 3 "a" => miss
hub>ann hit 3 old
checks => compared=1 disagreed=0 recall=1.00
hub>ann hit 3 new
checks => compared=1 disagreed=1 recall=0.80

# An expired silence counts as a first witness.
ann>hub query 4 "b" => miss
wait 10s
ann>hub query 5 "b" => miss
wait 5m
ann>hub query 6 "b" => miss
wait 10s
ann>hub query 7 "b" => hit
wait 1h
ann>hub query 8 "b" => miss
wait 10s
ann>hub query 9 "b" => hit
# Until it is forgotten.
wait 2h
ann>hub query 10 "b" => miss
wait 10s
ann>hub query 11 "b" => miss

# With evidence that nothing changes, silence is trusted for longer, and hits are not.
cache safe forward
inside ann
outside hub
link ann hub
agree 100 ann hub
ann>hub query 1 "a" => miss
ann>hub query 2 "b" => miss
hub>ann hit 2 b.ogg
wait 10s
ann>hub query 3 "a" => miss
wait 59m
ann>hub query 4 "a" => hit
ann>hub query 5 "b" => miss
wait 1m
ann>hub query 6 "a" => miss

# A lifetime that the operator sets bounds silence too.
cache safe forward lifetime=5m
inside ann
outside hub
link ann hub
agree 100 ann hub
ann>hub query 1 "a" => miss
wait 10s
ann>hub query 2 "a" => miss
wait 4m59s
ann>hub query 3 "a" => hit
wait 1s
ann>hub query 4 "a" => miss

# Without a recall to keep, each silence needs its own two witnesses.
cache safe forward off=recall
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
wait 10s
ann>hub query 2 "a" => miss
wait 5m
ann>hub query 3 "a" => miss
wait 10s
ann>hub query 4 "a" => miss
