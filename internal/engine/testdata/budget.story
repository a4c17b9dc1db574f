# Capacity is counted in hits, and the least recently used entry goes whole.
cache paper forward hits=3
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
hub>ann hit 1 a.ogg
ann>hub query 2 "b" => miss
hub>ann hit 2 b1.ogg
hub>ann hit 2 b2.ogg
ann>hub query 3 "a" => hit a.ogg
ann>hub query 4 "c" => miss
hub>ann hit 4 c.ogg
stored => entries=2 hits=2
ann>hub query 5 "a" => hit a.ogg
ann>hub query 6 "b" => miss

# The byte budget counts empty entries too.
cache paper forward bytes=500
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
ann>hub query 2 "b" => miss
ann>hub query 3 "c" => miss
stored => entries=2 hits=0

# An answer over the per-entry cap is not served at all, though its hits pass.
cache paper forward answer=1000
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
hub>ann hit 1 one.ogg pad=600
hub>ann hit 1 two.ogg pad=600
hub>ann hit 1 three.ogg
ann>hub query 2 "a" => miss
stored => entries=1 hits=0

# A neighbor at its own limit evicts its own oldest entry, and nobody else's.
cache paper forward each=2
inside ann
outside quiet flooded
link ann quiet flooded
ann>quiet query 1 "a" => miss
ann>flooded query 2 "a" => miss
ann>flooded query 3 "b" => miss
ann>flooded query 4 "c" => miss
ann>quiet query 5 "a" => hit
ann>flooded query 6 "b" => hit
ann>flooded query 7 "a" => miss
# One that has been asked for again gets a second chance.
ann>flooded query 8 "b" => hit
