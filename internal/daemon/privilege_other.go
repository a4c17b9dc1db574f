//go:build !linux

package daemon

func keepOnlyNeededPrivilege(string, []string) error { return nil }
