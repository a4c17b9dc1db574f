# A neighbor that opened the link is its real address with the port it announces.
cache paper forward
inside ann
outside accepts addr=192.0.2.1:6346 listen=9999
outside opens addr=192.0.2.1:50001 listen=6346
outside other-port addr=192.0.2.1:50002 listen=6347
outside other-host addr=192.0.2.2:50003 listen=6346
outside says-nothing addr=192.0.2.1:50004
link ann accepts
link opens ann
link other-port ann
link other-host ann
link says-nothing ann
ann>accepts query 1 "a" => miss
accepts>ann hit 1 a.ogg
ann>opens query 2 "a" => hit a.ogg
ann>other-port query 3 "a" => miss
ann>other-host query 4 "a" => miss
ann>says-nothing query 5 "a" => miss
