package servers

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	mathrand "math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"time"
)

// folderFormat goes up whenever an older Hookflume could damage the folder.
const folderFormat = 1

// account is the name of the user, and of the database, in every server.
const account = "hookflume"

// folder is one server's part of Options.Dir, locked while it is open.
type folder struct {
	dir   string
	lock  *fileLock
	state folderState
}

// folderState is what a folder remembers from one start to the next.
type folderState struct {
	Format   int            `json:"format"`
	Password string         `json:"password"`
	Ports    map[string]int `json:"ports"`
	Kafka    KafkaKind      `json:"kafka,omitempty"`
	Brokers  int            `json:"brokers,omitempty"`
}

// lockFolder creates dir if needed and claims it for this program.
func lockFolder(ctx context.Context, dir string) (*fileLock, error) {
	if dir == "" {
		return nil, errors.New("no folder was given for the servers' data")
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("create the data folder: %w", err)
	}
	// A program that was killed a moment ago may not have let go yet.
	lock, err := lockFile(ctx, filepath.Join(dir, "owner.lock"), 500*time.Millisecond)
	if errors.Is(err, errLocked) {
		return nil, fmt.Errorf("the folder %s is in use by another Hookflume: stop that one, or choose another folder", dir)
	}
	return lock, err
}

// inFolder opens a server's subfolder of dir and hands it to start, which
// owns it if it succeeds.
func inFolder[Server any](ctx context.Context, dir, name string, start func(*folder) (*Server, error)) (*Server, error) {
	f, err := openFolder(ctx, dir, name)
	if err != nil {
		return nil, err
	}
	server, err := start(f)
	if err != nil {
		return nil, errors.Join(err, f.lock.release())
	}
	return server, nil
}

func openFolder(ctx context.Context, dir, name string) (*folder, error) {
	if dir == "" {
		return nil, errors.New("no folder was given for the servers' data")
	}
	dir, err := filepath.Abs(filepath.Join(dir, name))
	if err != nil {
		return nil, err
	}
	lock, err := lockFolder(ctx, dir)
	if err != nil {
		return nil, err
	}
	f := &folder{dir: dir, lock: lock}
	if err := f.load(); err != nil {
		return nil, errors.Join(err, lock.release())
	}
	return f, nil
}

func (f *folder) path(names ...string) string {
	return filepath.Join(f.dir, filepath.Join(names...))
}

func (f *folder) load() error {
	path := f.path("state.json")
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		f.state = folderState{Format: folderFormat, Password: rand.Text(), Ports: map[string]int{}}
		return nil
	}
	if err != nil {
		return err
	}
	// A newer format may not decode in full, and is the better explanation.
	err = json.Unmarshal(data, &f.state)
	switch {
	case f.state.Format > folderFormat:
		return fmt.Errorf("the folder %s has format %d, and this Hookflume knows only %d: upgrade Hookflume, or choose another folder",
			f.dir, f.state.Format, folderFormat)
	case err != nil || f.state.Password == "" || f.state.Ports == nil:
		return fmt.Errorf("%s is damaged: restore it, or choose another folder", path)
	}
	return nil
}

// claimPorts gives each name the port it had last time, or a new one if that
// is taken, and saves the folder's state. It first waits for the named nodes
// of an earlier run to end, as they may still hold their ports.
func (f *folder) claimPorts(ctx context.Context, nodes, names []string) error {
	for _, node := range nodes {
		lock, err := f.lockNode(ctx, node)
		if err != nil {
			return err
		}
		if err := lock.release(); err != nil {
			return err
		}
	}
	var claimed []int
	for _, name := range names {
		port, err := freePort(f.state.Ports[name], claimed)
		if err != nil {
			return err
		}
		f.state.Ports[name] = port
		claimed = append(claimed, port)
	}
	data, err := json.MarshalIndent(f.state, "", "  ")
	if err != nil {
		return err
	}
	return writeAtomically(f.path("state.json"), data)
}

// lockNode takes the lock that a node's processes inherit. Getting it proves
// that no process of an earlier run is still writing to the node's data.
func (f *folder) lockNode(ctx context.Context, node string) (*fileLock, error) {
	lock, err := lockFile(ctx, f.path(node+".lock"), 20*time.Second)
	if errors.Is(err, errLocked) {
		return nil, fmt.Errorf("%s from an earlier run is still running in %s: stop it first", node, f.dir)
	}
	return lock, err
}

func (f *folder) address(portName string) string { return loopback(f.state.Ports[portName]) }

func loopback(port int) string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(port)) }

// freePort picks below the range that the kernel gives to outgoing
// connections, so that none of those takes the port while its server is down.
func freePort(preferred int, claimed []int) (int, error) {
	const first, count = 12000, 20000
	var lastErr error
	for port, tries := preferred, 0; tries < 100; port, tries = first+mathrand.IntN(count), tries+1 {
		if port == 0 || slices.Contains(claimed, port) {
			continue
		}
		listener, err := net.Listen("tcp", loopback(port))
		if err == nil {
			return port, listener.Close()
		}
		lastErr = err
	}
	return 0, fmt.Errorf("find a free port: %w", lastErr)
}

// writeAtomically leaves the old content or the new, also after a power cut.
func writeAtomically(path string, data []byte) error {
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
