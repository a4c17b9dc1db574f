# A policy can give back the TTL that the asker took for relaying. This one does so for "far".
cache safe forward policy=in-turn
inside ann
outside hub
link ann hub
ann>hub query 1 "far" => miss ttl=4
# Not for the asker's own query, nor up to where servents end a link over it.
ann>hub query 2 "far" hops=0 => miss
ann>hub query 3 "far" ttl=7 hops=6 => miss ttl=8
ann>hub query 4 "far" ttl=7 hops=7 => miss
