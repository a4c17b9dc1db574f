//go:build !linux

package daemon

func keepOnlyNeededPrivilege(string, []string) error { return nil }

func deniedTo(int, []int, []string) []string { return nil }
