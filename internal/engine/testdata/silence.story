# Silence is served once two different queries have met it.
cache safe forward
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
wait 10s
ann>hub query 1 "a" => miss
wait 10s
ann>hub query 2 "a" => miss
wait 9s
ann>hub query 3 "a" => joined
wait 1s
ann>hub query 4 "a" => hit

# The second query may break it.
ann>hub query 5 "b" => miss
wait 10s
ann>hub query 6 "b" => miss
hub>ann hit 6 b.ogg
wait 10s
ann>hub query 7 "b" => hit b.ogg

# With hops 0 a person is waiting: never silence, but hits are learned.
ann>hub query 8 "c" hops=0 => miss
wait 10s
ann>hub query 9 "c" hops=0 => miss
wait 10s
ann>hub query 10 "c" hops=0 => miss
hub>ann hit 10 c.ogg
wait 10s
ann>hub query 11 "c" hops=0 => hit c.ogg

# The paper trusts the first silence, for anyone.
cache paper forward
inside ann
outside hub
link ann hub
ann>hub query 1 "a" hops=0 => miss
ann>hub query 2 "a" hops=0 => hit

# Where hops are not in the key, a person's query still neither teaches silence
# nor is served it.
cache safe forward key=loose
inside ann
outside hub
link ann hub
ann>hub query 1 "a" hops=0 => miss
ann>hub query 2 "a" hops=0 => miss
wait 10s
ann>hub query 3 "a" => miss
wait 10s
ann>hub query 4 "a" => miss
wait 10s
ann>hub query 5 "a" => hit
ann>hub query 6 "a" hops=0 => miss

# Two joined queries are released together, and the neighbor drops both as repeats. Confirmations must
# be a settling time apart, so that does not make the text's answer an empty one.
cache safe forward
inside ann bob
outside hub
link ann hub
link bob hub
ann>hub query 1 "a" => miss
hub>ann hit 1 a.ogg
bob>hub query 2 "a" => joined a.ogg
bob>hub query 3 "a" => joined a.ogg
wait 2s
ann>hub stop 1 => bob>hub query 2; bob>hub query 3
wait 10s
bob>hub query 4 "a" => miss
