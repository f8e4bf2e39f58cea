package event

import (
	"bytes"
	"fmt"
)

// Step 6: check a scanned value against the rules for its kind of event, and build the Event.

// check reads one scanned value of a message as a bare payload, an envelope or a structured CloudEvent.
func (s Settings) check(m *message, d *document) (Event, *Error) {
	start := d.start
	if err := d.unwrap(); err != nil {
		return Event{}, err
	}
	if !m.contentType.isCloudEvents() && s.isBare(m, d) {
		return s.checkBare(m, d)
	}
	e, err := s.checkWhole(m, d)
	if err != nil {
		return Event{}, d.anchor(err, start)
	}
	return e, nil
}

// checkWhole reads a value that is a whole event: first its members, then its tenant, then its size.
func (s Settings) checkWhole(m *message, d *document) (Event, *Error) {
	e, err := d.checkMembers()
	if err == nil {
		err = d.checkTenant(&e, m.tenant)
	}
	if err != nil {
		if !d.has(memberType) && !d.has(memberData) && s.TypeHeader != "" {
			err.Cause += fmt.Sprintf("; a bare payload needs the header %q", s.TypeHeader)
		}
		return Event{}, err
	}
	if size := len(d.bytes()); size > MaxSize && (m.isRequest || !writtenByIngest(&e, d.bytes())) {
		return Event{}, tooLarge(size)
	}
	return e, nil
}

// checkMembers reads the document as an envelope or a structured CloudEvent. It leaves Tenant empty if there is none,
// and the size unchecked.
func (d *document) checkMembers() (Event, *Error) {
	if d.text[d.start] != '{' {
		return Event{}, invalidAt(d.start, "an event must be a JSON object, not %s", describe(d.bytes()))
	}
	cloud := d.get(memberSpecVersion) != nil
	last := memberSpecVersion
	if cloud {
		last = memberDataContentType
	}
	for m := range last + 1 {
		if offset := d.repeats[m]; offset != 0 {
			return Event{}, invalidAt(offset, "%q is repeated: remove the duplicate key", m)
		}
	}

	var e Event
	var err *Error
	if e.Tenant, err = d.name(memberTenant, ValidateTenant); err != nil {
		return Event{}, err
	}
	if e.Type, err = d.name(memberType, ValidateType); err != nil {
		return Event{}, err
	}
	if e.ID, err = d.name(memberID, validateID); err != nil {
		return Event{}, err
	}
	if e.Key, err = d.name(memberKey, validateKey); err != nil {
		return Event{}, err
	}
	if raw := d.get(memberTime); raw != nil {
		var cause error
		if e.Time, cause = timeFromJSON(raw); cause != nil {
			return Event{}, invalidAt(d.members[memberTime].start, "%v", cause)
		}
	}
	if e.Type == "" {
		return Event{}, d.missing(memberType)
	}
	e.setTrace(d.getString(memberTraceparent), d.getString(memberTracestate))
	e.Data = d.slice(d.members[memberData])
	if cloud {
		return e, d.completeCloudEvent(&e)
	}
	if !d.has(memberData) {
		return Event{}, d.missing(memberData)
	}
	return e, nil
}

// name reads a member that is a string or, unless it is the type, a whole number. Absent and null give "".
func (d *document) name(m member, validate func(string) error) (string, *Error) {
	raw, offset := d.get(m), d.members[m].start
	var name string
	switch {
	case raw == nil:
		return "", nil
	case raw[0] == '"':
		name = string(unquote(raw))
	case m != memberType && (raw[0] == '-' || isDigit(raw[0])):
		digits, ok := wholeNumber(raw)
		if !ok {
			return "", invalidAt(offset, "%q is the number %s, which has no single spelling; write it as a string", m, excerpt(raw))
		}
		name = string(digits)
	default:
		return "", invalidAt(offset, "%q must be a string, not %s", m, describe(raw))
	}
	if err := validate(name); err != nil {
		return "", invalidAt(offset, "%v", err)
	}
	return name, nil
}

// wholeNumber returns the digits of an integer. It takes 42.0, as data frames write it, only while a float
// is sure to have held every digit.
func wholeNumber(number []byte) ([]byte, bool) {
	const exactDigits = 15
	whole, fraction, isFloat := bytes.Cut(number, []byte{'.'})
	if isFloat {
		return whole, len(whole) <= exactDigits && len(bytes.Trim(fraction, "0")) == 0
	}
	return whole, !bytes.ContainsAny(whole, "eE")
}

func (d *document) missing(m member) *Error {
	hint := ""
	if name := d.miscased[m]; name != nil {
		hint = fmt.Sprintf(" (names are in lower case, and this event has %s)", excerpt(name))
	}
	return invalidAt(d.start, "%q is missing%s", m, hint)
}

// checkTenant makes sure that the event ends up with a tenant: the document's own, or the caller's fixed one.
func (d *document) checkTenant(e *Event, fixed string) *Error {
	if err := e.claim(fixed); err != nil {
		return err.at(d.members[memberTenant].start)
	}
	if e.Tenant == "" {
		return d.missing(memberTenant)
	}
	return nil
}

// claim gives the event to the caller's fixed tenant, if there is one.
func (e *Event) claim(tenant string) *Error {
	switch {
	case tenant == "":
	case e.Tenant == "":
		e.Tenant = tenant
	case e.Tenant != tenant:
		return refuse(Forbidden, `"tenant" is %s, but this request can publish only for %s`, excerpt(e.Tenant), excerpt(tenant))
	}
	return nil
}

// writtenByIngest reports whether text could be an event that was within MaxSize until ingest added its tenant,
// ID and time. The API has promised to deliver those.
func writtenByIngest(e *Event, text []byte) bool {
	return len(e.Data) <= MaxSize && e.ID != "" && bytes.Equal(text, e.Envelope())
}
