// Package fault is the error that an operator reads: what is wrong, and what to do about it.
// Callers get the two parts from the error's fields, and never by splitting its text.
package fault

import (
	"errors"
	"strings"
)

// Error is a failure with a known remedy.
type Error struct {
	Cause, Remedy string
	// InConfig is set if the configuration is wrong, and not the host. The program then exits
	// with status 2, and tries nothing else instead.
	InConfig bool
	// Err is the underlying error, or nil. Cause already says what it means.
	Err error
}

// New returns the error for something that is wrong with the host.
func New(cause, remedy string) *Error { return &Error{Cause: cause, Remedy: remedy} }

// Config returns the error for something that is wrong with the configuration.
func Config(cause, remedy string) *Error { return &Error{Cause: cause, Remedy: remedy, InConfig: true} }

func (e *Error) Error() string { return e.Cause + ": " + e.Remedy }

func (e *Error) Unwrap() error { return e.Err }

// Split returns the cause of any error, with the context that callers have added, and its
// remedy. The remedy is empty unless the error wraps an [Error].
func Split(err error) (cause, remedy string) {
	inner, ok := errors.AsType[*Error](err)
	if !ok {
		return err.Error(), ""
	}
	return strings.Replace(err.Error(), inner.Error(), inner.Cause, 1), inner.Remedy
}

// IsConfig reports whether an error blames the configuration.
func IsConfig(err error) bool {
	inner, ok := errors.AsType[*Error](err)
	return ok && inner.InConfig
}
