// Package reload gives the secrets and certificates that come from files as those files are now, so that they can be
// rotated without a restart. Callers ask each time they connect. While a file is unusable, as it may be halfway through
// a rotation, they get what it last held.
package reload

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
)

// origin is a setting as the program first read it. The value is part of it because one process can parse several sets
// of settings, and only some of them come from the file.
type origin struct{ variable, value string }

type settingFile struct{ path, latest string }

var (
	mu       sync.Mutex
	settings = map[origin]*settingFile{}
)

// FromFile reads a variable's value from a file, and notes where it came from for Current.
func FromFile(variable, path string) (string, error) {
	value, err := readSetting(path)
	if err != nil {
		return "", err
	}
	mu.Lock()
	defer mu.Unlock()
	settings[origin{variable, value}] = &settingFile{path, value}
	return value, nil
}

// Current returns what the file now holds from which the variable got this value, or the value if it is from no file.
func Current(variable, value string) string {
	mu.Lock()
	defer mu.Unlock()
	file := settings[origin{variable, value}]
	if file == nil {
		return value
	}
	if now, err := readSetting(file.path); err == nil && now != "" {
		file.latest = now
	}
	return file.latest
}

func readSetting(path string) (string, error) {
	text, err := read(path, 64<<10)
	return strings.TrimSpace(strings.TrimPrefix(text, "\ufeff")), err
}

func read(path string, most int) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, int64(most)+1))
	if len(text) > most {
		return "", fmt.Errorf("%s is over %d KiB, too large for a setting", path, most>>10)
	}
	return string(text), err
}
