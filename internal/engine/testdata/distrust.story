# gtk-gnutella answers a broad search with a random few of its matches. Such an answer is always
# rechecked, so the asker gets what it would have got. Other texts are still cached.
cache safe forward
inside ann
outside hub
link ann hub
ann>hub query 1 "mp3" => miss
hub>ann hit 1 a1,a2
wait 10s
repeat 3 ann>hub query "mp3" => hit a1 a2
ann>hub query 2 "mp3" => rechecked a1 a2
hub>ann hit 2 b1,b2 => hub>ann hit r1 b1 b2; hub>ann hit r2 b1 b2; hub>ann hit r3 b1 b2
wait 10s
ann>hub query 3 "mp3" => rechecked b1 b2
hub>ann hit 3 c1,c2
wait 10s
ann>hub query 4 "mp3" => rechecked c1 c2
hub>ann hit 4 d1,d2
wait 10s
ann>hub query 5 "mp3" => rechecked d1 d2
hub>ann hit 5 e1,e2
wait 10s
ann>hub query 6 "mp3" => rechecked e1 e2
hub>ann hit 6 f1,f2
wait 10s
ann>hub query 7 "mp3" => rechecked f1 f2
hub>ann hit 7 g1,g2
wait 10s
ann>hub query 8 "mp3" => rechecked g1 g2
hub>ann hit 8 h1,h2
wait 10s
ann>hub query 9 "mp3" => rechecked h1 h2
hub>ann hit 9 i1,i2
wait 10s
ann>hub query 10 "mp3" => rechecked i1 i2
hub>ann hit 10 j1,j2
wait 10s
distrusted => none
ann>hub query 20 "river song" => miss
hub>ann hit 20 river-song.ogg
wait 10s
ann>hub query 21 "river song" => hit river-song.ogg

# A neighbor that has new results for one text after another is a spammer. It is reported, its queries
# pass, and it does not keep other neighbors' answers from being served.
cache safe forward
inside ann
outside hub spammer
link ann hub spammer
ann>spammer query a0 "t0" => miss
spammer>ann hit a0 first0
ann>spammer query a1 "t1" => miss
spammer>ann hit a1 first1
ann>spammer query a2 "t2" => miss
spammer>ann hit a2 first2
ann>spammer query a3 "t3" => miss
spammer>ann hit a3 first3
ann>spammer query a4 "t4" => miss
spammer>ann hit a4 first4
ann>spammer query a5 "t5" => miss
spammer>ann hit a5 first5
wait 5m
ann>spammer query b0 "t0" => miss
spammer>ann hit b0 second0
ann>spammer query b1 "t1" => miss
spammer>ann hit b1 second1
ann>spammer query b2 "t2" => miss
spammer>ann hit b2 second2
ann>spammer query b3 "t3" => miss
spammer>ann hit b3 second3
ann>spammer query b4 "t4" => miss
spammer>ann hit b4 second4
ann>spammer query b5 "t5" => miss
spammer>ann hit b5 second5
distrusted => spammer
ann>spammer query 1 "song" => miss
ann>hub query 1 "song" => miss
spammer>ann hit 1 spam1
hub>ann hit 1 song.ogg
wait 10s
ann>spammer query 2 "song" => miss
ann>hub query 2 "song" => hit song.ogg
# After an hour it gets a new chance.
wait 1h
distrusted => none
