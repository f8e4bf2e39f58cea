package apiclient

import (
	"bytes"
	"errors"
	"io"
	"os"

	"github.com/hookflume/hookflume/internal/webhook/event"
)

const maxFile = 1 << 20

// ReadJSON returns the JSON value in the file that a command's --file names, where - is standard input.
func ReadJSON(path string) (_ []byte, err error) {
	in := os.Stdin
	if path != "-" {
		if in, err = os.Open(path); err != nil {
			return nil, err
		}
		defer in.Close()
	}
	text, err := io.ReadAll(io.LimitReader(in, maxFile))
	if err == nil && len(bytes.TrimSpace(text)) == 0 {
		err = errors.New("the file is empty")
	}
	if err == nil {
		text, _, err = event.ReadJSON(text, nil)
	}
	return text, err
}
