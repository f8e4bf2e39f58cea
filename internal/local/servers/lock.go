package servers

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"
)

var errLocked = errors.New("held by another process")

// fileLock is a flock(2) lock. The kernel frees it when the last descriptor
// closes, so it is never stale, and a child that inherits the descriptor holds
// it for exactly as long as the child lives.
type fileLock struct{ file *os.File }

// lockFile waits up to patience for the lock, and then returns errLocked.
func lockFile(ctx context.Context, path string, patience time.Duration) (*fileLock, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(patience); ; {
		err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		switch {
		case err == nil:
			return &fileLock{file}, nil
		case !errors.Is(err, syscall.EWOULDBLOCK):
		case time.Now().After(deadline):
			err = errLocked
		default:
			err = pause(ctx, 20*time.Millisecond)
		}
		if err != nil {
			file.Close()
			return nil, fmt.Errorf("lock %s: %w", path, err)
		}
	}
}

// release closes this process's descriptor. It is safe to call twice.
func (l *fileLock) release() error {
	if err := l.file.Close(); !errors.Is(err, os.ErrClosed) {
		return err
	}
	return nil
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}
