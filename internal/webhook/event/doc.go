// Package event reads events in every form that producers write, from Kafka records, HTTP requests and files,
// and writes the one envelope that ingest produces.
//
// Start at read.go. [Settings.FromRecord] and [Settings.FromRequest] both wrap their input in a message and take it
// through one pass, whose steps are in the files of the same names:
//
//	step    turns                       into
//	form    the message's headers       its form: one value, a series, a binary CloudEvent or a tombstone
//	decode  the body's bytes            UTF-8 text
//	split   the text                    the start of each top-level value
//	scan    one value                   a document: valid JSON, and where its known members are
//	unwrap  a document                  the document inside Kafka Connect's wrapper, if it has one
//	check   a document and the headers  an [Event], from an envelope, a structured CloudEvent or a bare payload
//
// The last four steps repeat for each event. A binary CloudEvent has its fields in headers, so it goes from the first
// step straight to the last. A [Stream] takes a file, which has no headers, through the same steps a piece at a time.
// parts.go exports single steps, for callers that put an event together themselves.
//
// The data is never parsed into Go values, so it stays byte for byte as published. A step that fails returns an
// [Error] with an offset, which the pass turns into a line number only then.
package event
