cache safe forward
inside ann bob
outside hub
link ann hub
hub>ann reset
hub>ann patch words
ann>hub query 1 "a" => miss
hub>ann hit 1 a.ogg
wait 10s

# The same table again is no change, on this link or a new one. Nor is the asker's.
hub>ann reset
ann>hub query 2 "a" => unready
hub>ann patch words
link bob hub
hub>bob reset
hub>bob patch words
ann>hub reset
ann>hub patch own-words
ann>hub query 3 "a" => hit a.ogg

# A different table is.
hub>ann reset
hub>ann patch other n=1 of=2
hub>ann patch words n=2 of=2
ann>hub query 4 "a" => miss
hub>ann hit 4 a.ogg
wait 10s

# So is a patch on top of the table.
hub>ann patch more
ann>hub query 5 "a" => miss
hub>ann hit 5 a.ogg
wait 10s

# So is a reset that no patch follows, and at once if the size is new.
hub>ann reset
wait 5s
ann>hub query 6 "a" => miss
hub>ann reset size=2
stored => entries=0 hits=0

# The paper knows nothing of QRP.
cache paper forward
inside ann
outside hub
link ann hub
ann>hub query 1 "a" => miss
hub>ann hit 1 a.ogg
hub>ann patch words
ann>hub query 2 "a" => hit a.ogg

# Where the table can be read, a silence stands unless one of its words has entered it.
cache safe forward
inside ann
outside hub
link ann hub
hub>ann reset
hub>ann table add="river song blue"
ann>hub query 1 "blue moon" => miss
ann>hub query 2 "blue kite" => miss
ann>hub query 3 "café" => miss
ann>hub query 4 "river" => miss
hub>ann hit 4 river-song.ogg
wait 10s
ann>hub query 5 "blue moon" => miss
ann>hub query 6 "blue kite" => miss
ann>hub query 7 "café" => miss
wait 10s
hub>ann table add="moon" drop="song"
stored => entries=3 hits=0
ann>hub query 8 "blue kite" => hit
ann>hub query 9 "blue moon" => miss
ann>hub query 10 "café" => miss
ann>hub query 11 "river" => miss
wait 10s
ann>hub query 12 "blue moon" => hit

# A table that changes faster than any servent's is not read.
repeat 9 hub>ann table add="lark"
stored => entries=0 hits=0

# Some servents route by words of any length, so a short word that enters the table counts too.
cache safe forward
inside ann
outside hub
link ann hub
hub>ann reset
hub>ann table add="one"
ann>hub query 1 "u2 one" => miss
wait 10s
ann>hub query 2 "u2 one" => miss
wait 10s
hub>ann table add="lark"
ann>hub query 3 "u2 one" => hit
hub>ann table add="u2"
ann>hub query 4 "u2 one" => miss
