package egress

import (
	"errors"
	"syscall"

	"golang.org/x/sys/unix"
)

// socketIsQuiet reports, without waiting, whether a socket is open and has nothing to read.
func socketIsQuiet(raw syscall.RawConn) (quiet, known bool) {
	if raw == nil {
		return false, false
	}
	var readErr error
	err := raw.Control(func(fd uintptr) {
		var b [1]byte
		_, readErr = unix.Read(int(fd), b[:])
	})
	return err == nil && errors.Is(readErr, unix.EAGAIN), true
}

// hasUnacknowledged reports whether the peer is known not to have acknowledged all that was written.
func hasUnacknowledged(raw syscall.RawConn) bool {
	if raw == nil {
		return false
	}
	var (
		pending  int
		ioctlErr error
	)
	err := raw.Control(func(fd uintptr) { pending, ioctlErr = unix.IoctlGetInt(int(fd), unix.SIOCOUTQ) })
	return err == nil && ioctlErr == nil && pending > 0
}
