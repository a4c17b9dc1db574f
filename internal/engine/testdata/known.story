# A neighbor that has seen a MUID answers it in part or not at all.
cache paper forward
inside ann bob
outside hub other
link ann hub other
link bob hub

# It has sent the MUID itself.
hub>bob query 1 "a"
ann>hub query 1 "a" => miss
stored => entries=0 hits=0

# It has been sent the MUID, on another link or in a query that bypassed.
ann>hub query 2 "b" flags=8400 => out_of_band
bob>hub query 2 "b" => miss
stored => entries=0 hits=0

# Its own copy crossed ours on the wire.
ann>hub query 3 "c" => miss
hub>ann query 3 "c"
ann>hub query 6 "c" => miss

# Relaying our query to someone else is no such sign.
ann>hub query 4 "d" => miss
hub>bob query 4 "d" hops=2
# Only hits on the query's own link, and in the right direction, answer it.
hub>bob hit 4 wrong-link.ogg
other>ann hit 4 wrong-neighbor.ogg
ann>hub hit 4 wrong-way.ogg
hub>ann hit 4 d.ogg
ann>hub query 5 "d" => hit d.ogg
# The cache does not answer what the neighbor already has.
ann>hub query 4 "d" => miss
