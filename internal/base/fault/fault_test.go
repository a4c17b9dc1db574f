package fault

import (
	"errors"
	"fmt"
	"testing"
)

func TestSplitDoesNotGoByColons(t *testing.T) {
	err := fmt.Errorf("starting: %w", Config("listen tcp: bind: no such address", "do this: or that"))
	cause, remedy := Split(err)
	if cause != "starting: listen tcp: bind: no such address" || remedy != "do this: or that" || !IsConfig(err) {
		t.Errorf("got %q and %q", cause, remedy)
	}

	plain := errors.New("open file: denied")
	cause, remedy = Split(plain)
	if cause != plain.Error() || remedy != "" || IsConfig(plain) {
		t.Errorf("got %q and %q", cause, remedy)
	}
}
