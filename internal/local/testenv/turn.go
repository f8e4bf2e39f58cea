package testenv

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"github.com/gofrs/flock"
)

var turn = flock.New(filepath.Join(os.TempDir(), fmt.Sprintf("hookflume-test-%d.turn", os.Getppid())))

// TakeTurn is for a package that keeps a small machine busy by itself. In CI, where the race detector would leave two such
// packages too little time for their waits, it waits until no other one of this run is testing. The turn ends with the process.
var TakeTurn = sync.OnceValue(func() error {
	if !inCI() {
		return nil
	}
	return turn.Lock()
})
