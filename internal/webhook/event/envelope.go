package event

import (
	"bytes"
	"fmt"
)

// event reads the document as an envelope or a structured CloudEvent. It leaves Tenant empty if there is none,
// and the size unchecked.
func (d *document) event() (Event, *Error) {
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

// tenantEvent is event for a caller that must end up with a tenant: the document's own, or the fixed one.
func (d *document) tenantEvent(fixed string) (Event, *Error) {
	e, err := d.event()
	if err != nil {
		return Event{}, err
	}
	if err := e.claim(fixed); err != nil {
		return Event{}, err.at(d.members[memberTenant].start)
	}
	if e.Tenant == "" {
		return Event{}, d.missing(memberTenant)
	}
	return e, nil
}
