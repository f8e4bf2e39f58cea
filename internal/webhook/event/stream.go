package event

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"slices"

	"golang.org/x/text/transform"
)

// Stream reads the events of a file of any size, in the forms and encodings of a request's body.
// It holds one event in memory at a time.
type Stream struct {
	source   io.Reader
	encoding encoding
	values   splitter
	atEOF    bool
	// lines counts the line ends before values.text.
	lines int
	count int
}

// Item is a checked event as its producer wrote it. It may lack a tenant, which the API can take from the key.
type Item struct {
	// Text is the event's JSON object in UTF-8.
	Text []byte
	// ID is empty when the producer gave none.
	ID string
	// Line is where the event starts, from 1.
	Line int

	// nullID is where the null of "id": null is in Text, if there is one.
	nullID span
}

// NewStream returns a Stream that reads from r.
func NewStream(r io.Reader) *Stream { return &Stream{source: r} }

// Next returns the next event. The error is io.EOF after the last, an *Error, or the reader's own.
// A Stream cannot be used after an error.
func (s *Stream) Next() (Item, error) {
	if s.encoding.unitSize == 0 {
		if err := s.sniff(); err != nil {
			return Item{}, err
		}
	}
	for {
		var d document
		found, fault := s.values.scanNext(&d)
		switch {
		case found:
			return s.item(&d)
		case fault == nil && s.atEOF:
			return Item{}, io.EOF
		case fault != nil && (!fault.truncated || s.atEOF):
			return Item{}, s.locate(fault)
		case len(s.values.text)-s.values.offset > MaxSize:
			fault = refuse(TooLarge, "the event is too large: the limit is %d bytes (512 KiB)", MaxSize)
			return Item{}, s.locate(fault.at(s.values.offset))
		}
		if err := s.fill(); err != nil {
			return Item{}, err
		}
	}
}

func (s *Stream) sniff() error {
	buffered := bufio.NewReader(s.source)
	head, err := buffered.Peek(sniffSize)
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	s.source, s.encoding = buffered, detectEncoding(head)
	if s.encoding != utf8Encoding {
		s.source = transform.NewReader(buffered, s.encoding)
		return nil
	}
	if text, ok := cutRegistryPrefix(head); ok {
		_, err := buffered.Discard(len(head) - len(text))
		return err
	}
	if fault := refuseBinary(head); fault != nil {
		return fault
	}
	return nil
}

// fill drops what has been read and appends one read's worth, so that an event on a pipe is not kept waiting.
func (s *Stream) fill() error {
	const readSize = 64 << 10
	s.drop(s.values.offset)
	text := slices.Grow(s.values.text, readSize)
	n, err := s.source.Read(text[len(text) : len(text)+readSize])
	s.values.text = text[:len(text)+n]
	if s.atEOF = errors.Is(err, io.EOF); s.atEOF {
		return nil
	}
	return err
}

func (s *Stream) drop(n int) {
	// A CR may be half of a CRLF that the next read completes.
	if n == len(s.values.text) && bytes.HasSuffix(s.values.text, []byte{'\r'}) {
		n--
	}
	s.lines += countLines(s.values.text[:n])
	s.values.text = s.values.text[n:]
	s.values.offset -= n
}

func (s *Stream) item(d *document) (Item, error) {
	start := d.start
	fault := d.unwrap()
	var e Event
	if fault == nil {
		e, fault = d.checkMembers()
	}
	if size := len(d.bytes()); fault == nil && size > MaxSize {
		fault = tooLarge(size)
	}
	if fault != nil {
		return Item{}, s.locate(d.anchor(fault, start))
	}
	item := Item{Text: bytes.Clone(d.bytes()), ID: e.ID}
	if id := d.members[memberID]; e.ID == "" && d.has(memberID) {
		item.nullID = span{id.start - d.start, id.end - d.start}
	}
	s.drop(start)
	item.Line = s.lines + 1
	s.count++
	return item, nil
}

func (s *Stream) locate(fault *Error) *Error {
	fault = fault.locate(s.values.text, s.encoding)
	fault.Line += s.lines
	fault.Index = s.count + 1
	return fault
}

// WithID returns the text of an event that has no ID, with that ID put in and nothing else changed.
func (it Item) WithID(id string) []byte {
	value := appendString(nil, id)
	if it.nullID.end != 0 {
		return slices.Concat(it.Text[:it.nullID.start], value, it.Text[it.nullID.end:])
	}
	return slices.Concat([]byte(`{"id":`), value, []byte{','}, it.Text[1:])
}
