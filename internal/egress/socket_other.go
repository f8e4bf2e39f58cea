//go:build !linux

package egress

import "syscall"

// Without these two answers, reusing a connection costs a millisecond, and a request that a close has crossed on the
// wire shows in history although the receiver never had it.

func socketIsQuiet(syscall.RawConn) (quiet, known bool) { return false, false }

func hasUnacknowledged(syscall.RawConn) bool { return false }
