package event

import (
	"bufio"
	"io"

	"golang.org/x/text/transform"
)

// AsUTF8 reads a text in any Unicode encoding that events may have. It keeps a byte-order mark, and what is in no such
// encoding passes unchanged.
func AsUTF8(r io.Reader) io.Reader {
	buffered := bufio.NewReader(r)
	head, _ := buffered.Peek(sniffSize) // a later read reports the failure
	if enc := detectEncoding(head); enc != utf8Encoding {
		return transform.NewReader(buffered, enc)
	}
	return buffered
}
