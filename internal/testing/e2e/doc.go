// Package e2e tests the built binary as a user runs it: on loopback, and with
// real firewall rules in network namespaces.
package e2e
