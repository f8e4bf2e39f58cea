package send

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/klauspost/compress/gzip"

	"github.com/hookflume/hookflume/internal/webhook/event"
)

const stdinName = "-"

// entry is an event and the file it came from.
type entry struct {
	event.Item
	file string
}

func (e entry) position() string { return fmt.Sprintf("%s, line %d", e.file, e.Line) }

// checkFile reads a file through without sending it, so that a typing error does not leave it half published.
// Standard input and pipes can be read only once, and are checked as they are sent.
func checkFile(ctx context.Context, name string) error {
	if name == stdinName {
		return nil
	}
	info, err := os.Stat(name)
	switch {
	case err != nil:
		return err
	case info.IsDir():
		return fmt.Errorf("%s is a folder; name the files in it", name)
	case !info.Mode().IsRegular():
		return nil
	}
	return readFile(name, nil, func(entry) error { return ctx.Err() })
}

// readFile calls each for every event of a file, until either fails.
func readFile(name string, stdin io.Reader, each func(entry) error) error {
	source := stdin
	if name == stdinName {
		name = "standard input"
	} else {
		f, err := os.Open(name)
		if err != nil {
			return err
		}
		defer f.Close()
		source = f
	}
	source, err := gunzip(source)
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}

	stream := event.NewStream(source)
	for count := 0; ; count++ {
		item, err := stream.Next()
		fault, isFault := errors.AsType[*event.Error](err)
		switch {
		case errors.Is(err, io.EOF) && count == 0:
			return fmt.Errorf("%s is empty: it has no events", name)
		case errors.Is(err, io.EOF):
			return nil
		case isFault && fault.Line > 0:
			return fmt.Errorf("%s, %w", name, err)
		case err != nil:
			return fmt.Errorf("%s: %w", name, err)
		}
		if err := each(entry{Item: item, file: name}); err != nil {
			return err
		}
	}
}

// gunzip decompresses r if it starts as gzip does.
func gunzip(r io.Reader) (io.Reader, error) {
	buffered := bufio.NewReader(r)
	magic, err := buffered.Peek(2)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return nil, err
	case string(magic) == "\x1f\x8b":
		return gzip.NewReader(buffered)
	default:
		return buffered, nil
	}
}
