//go:build !linux

package egress

import "syscall"

// Without these two answers, reusing a connection costs a millisecond, and a close that crosses a request on the wire
// costs an attempt.

func socketIsQuiet(syscall.RawConn) (quiet, known bool) { return false, false }

func hasUnacknowledged(syscall.RawConn) bool { return false }
