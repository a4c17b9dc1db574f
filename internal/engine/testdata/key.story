# The paper's key is the query, the neighbor and the TTL.
cache paper forward
inside ann
inside leaf is=leaf
outside hub other
link ann hub other
link leaf hub
ann>hub query 1 "a" => miss
hub>ann hit 1 a.ogg
ann>hub query 2 "b" => miss
ann>other query 3 "a" => miss
ann>hub query 4 "a" ttl=2 => miss
ann>hub query 5 "a" flags=C000 => miss
ann>hub query 6 "a" ext="urn:sha1:AAAA" => miss
ann>hub query 7 "a" flags=9100 => hit a.ogg
ann>hub query 8 "a" hops=3 show=all => hit a.ogg (ttl 5, hops 0)
ann>hub query 9 "a" hops=255 show=all => hit a.ogg (ttl 255, hops 0)
leaf>hub query 10 "a" => hit a.ogg

# The safe key adds hops and the asker's role.
cache safe forward
inside ann
inside leaf is=leaf
outside hub
link ann hub
link leaf hub
ann>hub query 1 "a" => miss
hub>ann hit 1 a.ogg
wait 10s
ann>hub query 2 "a" hops=2 => miss
leaf>hub query 3 "a" => miss
ann>hub query 4 "a" => hit a.ogg
