//go:build linux

package main

import (
	"io"
	"time"
)

func bulk() {
	const request = "GET /get/1/a.ogg HTTP/1.1\r\n\r\n"
	var cpu [2]series
	for range *rounds {
		far := listen()
		for i, start := range []func() *process{func() *process { return startGateway(far) }, func() *process { return startHAProxy(far, true) }} {
			relay := start()
			client := dial(relay.listen)
			must(io.WriteString(client, request))
			server, before := accept(far), relay.cpu()
			must(io.ReadFull(server, make([]byte, len(request))))
			go func() {
				defer server.Close()
				for chunk, began := make([]byte, 1<<20), time.Now(); time.Since(began) < *lasting; {
					must(server.Write(chunk))
				}
			}()
			bytes := must(io.CopyBuffer(struct{ io.Writer }{io.Discard}, struct{ io.Reader }{client}, make([]byte, 1<<20)))
			cpu[i] = append(cpu[i], (relay.cpu()-before)/float64(bytes)*1e9)
			client.Close()
			relay.stop()
		}
		far.Close()
	}
	compare("CPU seconds a GB", cpu[0], "HAProxy with splice", cpu[1], "at most 1.25")
}
