package servers

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
)

const (
	nobody       = 65534
	mirrorPrefix = "hookflume-postgres-"
)

// postgresHome is the folder that Postgres owns, and the way it is run.
//
// Postgres refuses to run as root, and another user can seldom pass through
// root's folders. So for root, Postgres reaches its home through an inherited
// descriptor, and its programs (whose real path it insists on) through a
// mirror in the temporary folder. That takes no capability or namespace, so it
// also works in a container, and no existing folder is opened up.
type postgresHome struct {
	root *os.Root // keeps root from following links that Postgres's user made
	bin  string

	// The rest is set only for root.
	user       *syscall.Credential
	descriptor *os.File
	mirror     string
}

func openPostgresHome(f *folder, programs postgresPrograms) (*postgresHome, error) {
	if err := os.MkdirAll(f.path("home"), 0o700); err != nil {
		return nil, err
	}
	root, err := os.OpenRoot(f.path("home"))
	if err != nil {
		return nil, err
	}
	h := &postgresHome{root: root, bin: programs.bin}
	if os.Geteuid() == 0 {
		if err := h.leaveRoot(f); err != nil {
			return nil, errors.Join(err, h.close())
		}
	}
	return h, nil
}

func (h *postgresHome) leaveRoot(f *folder) (err error) {
	if runtime.GOOS != "linux" {
		return errors.New("it cannot be started by root on this system: run as an ordinary user")
	}
	if h.descriptor, err = h.root.Open("."); err != nil {
		return err
	}
	var owner syscall.Stat_t
	if err := syscall.Fstat(int(h.descriptor.Fd()), &owner); err != nil {
		return err
	}
	// A home that an ordinary user made stays theirs.
	h.user = &syscall.Credential{Uid: owner.Uid, Gid: owner.Gid}
	if owner.Uid == 0 {
		h.user = &syscall.Credential{Uid: nobody, Gid: nobody}
		if err := h.descriptor.Chown(nobody, nobody); err != nil {
			return fmt.Errorf("hand it to the user nobody, as Postgres does not run as root: %w", err)
		}
	}
	if passable(h.bin) {
		return nil
	}

	// The note lets the next start remove a mirror that SIGKILL left behind.
	note := f.path("mirror")
	if old, err := os.ReadFile(note); err == nil && strings.HasPrefix(filepath.Base(string(old)), mirrorPrefix) {
		if err := os.RemoveAll(string(old)); err != nil {
			return err
		}
	}
	temp := os.TempDir()
	if !passable(temp) {
		temp = "/tmp"
	}
	if h.mirror, err = os.MkdirTemp(temp, mirrorPrefix); err != nil {
		return err
	}
	tree := filepath.Dir(h.bin)
	if err := errors.Join(os.WriteFile(note, []byte(h.mirror), 0o600), mirrorTree(tree, h.mirror)); err != nil {
		return err
	}
	h.bin = filepath.Join(h.mirror, "bin")
	return relocate(tree, h.mirror)
}

// path is how Postgres reaches a file in its home.
func (h *postgresHome) path(name string) string {
	if h.descriptor != nil {
		return "/proc/self/fd/4/" + name // 3 is the node's lock
	}
	return filepath.Join(h.root.Name(), name)
}

func (h *postgresHome) command(program string, args ...string) Command {
	c := Command{Path: filepath.Join(h.bin, program), Args: args, Dir: "/", Env: []string{"LC_ALL=C", "TZ=UTC"}, user: h.user}
	if h.descriptor != nil {
		c.files = []*os.File{h.descriptor}
	}
	return c
}

// write creates a file that only Postgres's user can read.
func (h *postgresHome) write(name string, content []byte) error {
	if err := h.root.WriteFile(name, content, 0o600); err != nil || h.user == nil {
		return err
	}
	return h.root.Lchown(name, int(h.user.Uid), int(h.user.Gid))
}

func (h *postgresHome) close() error {
	if h.descriptor != nil {
		h.descriptor.Close()
	}
	return errors.Join(h.root.Close(), os.RemoveAll(h.mirror))
}

// passable reports whether every user can get into dir.
func passable(dir string) bool {
	dir, err := filepath.EvalSymlinks(dir)
	if err != nil || !filepath.IsAbs(dir) {
		return false
	}
	for ; dir != "/"; dir = filepath.Dir(dir) {
		if info, err := os.Stat(dir); err != nil || info.Mode()&0o001 == 0 {
			return false
		}
	}
	return true
}

// mirrorTree makes the tree at from readable by everyone at to: with hard
// links, or with copies of files that are private or on another file system.
func mirrorTree(from, to string) error {
	root, err := os.OpenRoot(to)
	if err != nil {
		return err
	}
	defer root.Close()
	return fs.WalkDir(os.DirFS(from), ".", func(name string, entry fs.DirEntry, err error) error {
		source, target := filepath.Join(from, name), filepath.Join(to, name)
		switch {
		case err != nil:
			return err
		case entry.IsDir():
			return errors.Join(os.MkdirAll(target, 0o755), os.Chmod(target, 0o755))
		case entry.Type() == fs.ModeSymlink:
			link, err := os.Readlink(source)
			if err != nil {
				return err
			}
			return os.Symlink(link, target)
		}
		if info, err := entry.Info(); err == nil && info.Mode()&0o004 != 0 && os.Link(source, target) == nil {
			return nil
		}
		file, err := os.Open(source)
		if err != nil {
			return err
		}
		defer file.Close()
		return writeFile(root, name, 0o755, file)
	})
}

// relocate points the mirror's programs at the mirror. Other builds find their
// libraries and time zones by themselves, but conda writes those paths into the
// programs when it installs them, each followed by spare zero bytes.
func relocate(tree, mirror string) error {
	root, err := os.OpenRoot(mirror)
	if err != nil {
		return err
	}
	defer root.Close()
	written := regexp.MustCompile(regexp.QuoteMeta(tree) + `/[\w/]+\x00+`)
	move := func(old []byte) []byte {
		path := mirror + string(bytes.TrimRight(old[len(tree):], "\x00"))
		if len(path) >= len(old) {
			return old
		}
		return append([]byte(path), make([]byte, len(old)-len(path))...)
	}
	// A child that is forked while a program is open for writing would make it "busy" to run.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	for _, name := range []string{"bin/postgres", "bin/initdb"} {
		program, err := root.ReadFile(name)
		if err != nil {
			return err
		}
		if !written.Match(program) {
			continue
		}
		// It may be a hard link to the original, so it is replaced and not written to.
		if err := root.Remove(name); err != nil {
			return err
		}
		if err := writeFile(root, name, 0o755, bytes.NewReader(written.ReplaceAllFunc(program, move))); err != nil {
			return err
		}
	}
	return nil
}
