// Command retrier runs one instance of the retrier stage.
package main

import (
	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/retrier"
)

func main() {
	daemon.Main("retrier", "Holds failed deliveries until they are due, then returns them to the deliverer.", retrier.Run)
}
