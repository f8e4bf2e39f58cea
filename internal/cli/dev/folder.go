package dev

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/gofrs/flock"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/store/keyring"
)

// folder is the part of --dir that is not the servers': the keys, and the variables of the running installation.
type folder struct {
	dir  string
	lock *flock.Flock
}

func openFolder(dir string) (*folder, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("--dir: %w", err)
	}
	f := &folder{dir: dir, lock: flock.New(filepath.Join(dir, "dev.lock"))}
	if locked, err := f.lock.TryLock(); err != nil {
		return nil, fmt.Errorf("--dir: %w", err)
	} else if !locked {
		return nil, fmt.Errorf("another `hookflume dev` is using %s: stop it, or choose another --dir", dir)
	}
	// The file's presence says that dev is ready, so one left by a crash must go.
	if err := os.Remove(f.envPath()); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, errors.Join(err, f.lock.Close())
	}
	return f, nil
}

func (f *folder) close() {
	_ = os.Remove(f.envPath()) // it was never written if starting failed
	_ = f.lock.Close()
}

func (f *folder) envPath() string { return filepath.Join(f.dir, "env") }

// key returns the given key, or else the one kept under this name. The first one ever used is the one kept.
func (f *folder) key(name, given string) (string, error) {
	path := filepath.Join(f.dir, name)
	kept, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		kept = []byte(cmp.Or(given, keyring.Generate()))
		err = writeWhole(path, kept)
	}
	return cmp.Or(given, strings.TrimSpace(string(kept))), err
}

func (f *folder) writeEnv(v daemon.Variables) error {
	return writeWhole(f.envPath(), []byte(strings.Join(v.Lines(), "\n")+"\n"))
}

// writeWhole lets a reader, or a restart after a crash, see all of the file or none.
func writeWhole(path string, content []byte) error {
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}
