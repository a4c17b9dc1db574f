// Command gwproxy is a transparent query-caching proxy for Gnutella.
package main

import "github.com/gwproxy/gwproxy/cmd/gwproxy/cli"

func main() { cli.Main() }
