package event

import "encoding/json"

// Settings say where a bare payload's tenant, type and ID are. An empty name turns that header off.
type Settings struct {
	TenantHeader  string `help:"Header that holds the tenant of a bare JSON payload." default:"tenant"`
	TypeHeader    string `help:"Header that holds the event type of a bare JSON payload." default:"type"`
	IDHeader      string `name:"id-header" help:"Header that holds the event ID of a bare JSON payload. Debezium's outbox router writes id." default:"id"`
	TenantFromKey bool   `help:"Take the tenant of a bare JSON payload from the record key when the tenant header is absent."`
}

// isBare reports whether a message with a type header holds a payload, not an envelope. Frameworks add headers
// with names as plain as type and id, so a value that is a whole event stays one, unless a tenant header is
// there too and the pair differs from the value's own.
func (s Settings) isBare(m *message, d *document) bool {
	eventType := plainText(m.header(s.TypeHeader))
	if eventType == "" {
		return false
	}
	if d.get(memberTenant) == nil || d.get(memberType) == nil || !d.has(memberData) && !d.has(memberSpecVersion) {
		return true
	}
	tenant := plainText(m.header(s.TenantHeader))
	if tenant == "" {
		return false
	}
	ownTenant, _ := d.name(memberTenant, ValidateTenant) // An invalid one equals no header.
	return ownTenant != tenant || d.getString(memberType) != eventType
}

func (s Settings) bareEvent(m *message, d *document) (Event, *Error) {
	e := Event{
		Tenant: plainText(m.header(s.TenantHeader)),
		Type:   plainText(m.header(s.TypeHeader)),
		ID:     plainText(m.header(s.IDHeader)),
	}
	if e.Tenant == "" && s.TenantFromKey && len(m.recordKey) > 0 {
		e.Tenant = plainText(string(m.recordKey))
		if err := ValidateTenant(e.Tenant); err != nil {
			return Event{}, refuse(Invalid, "record key: %v", err)
		}
	}
	err := e.checkHeaderFields(m.tenant, headerNames{tenant: s.TenantHeader, eventType: s.TypeHeader, id: s.IDHeader})
	if err != nil {
		return Event{}, err
	}
	e.Data, err = d.payload()
	return e, err
}

type headerNames struct{ tenant, eventType, id string }

// checkHeaderFields checks the fields that came from headers, and applies the caller's fixed tenant.
func (e *Event) checkHeaderFields(fixedTenant string, names headerNames) *Error {
	if err := e.claim(fixedTenant); err != nil {
		return err
	}
	for _, f := range []struct {
		member   member
		header   string
		value    string
		validate func(string) error
	}{
		{memberTenant, names.tenant, e.Tenant, ValidateTenant},
		{memberType, names.eventType, e.Type, ValidateType},
		{memberID, names.id, e.ID, validateID},
	} {
		switch {
		case f.value != "":
			if err := f.validate(f.value); err != nil {
				return refuse(Invalid, "header %s: %v", f.header, err)
			}
		case f.member != memberID:
			return refuse(Invalid, "%q is missing: there is no header %q", f.member, f.header)
		}
	}
	return nil
}

// payload returns the whole document as an event's data.
func (d *document) payload() ([]byte, *Error) {
	if d.depth > MaxDepth {
		return nil, tooDeep(noOffset)
	}
	if size := len(d.bytes()); size > MaxSize {
		return nil, tooLarge(size)
	}
	return d.bytes(), nil
}

// isConnectWrapper reports whether the document is {"schema": ..., "payload": ...} as Kafka Connect's
// JsonConverter writes it: nothing else, and a schema that is null or has Connect's "type" and "optional".
func (d *document) isConnectWrapper() bool {
	if d.size != 2 || !d.has(memberSchema) || !d.has(memberPayload) {
		return false
	}
	schema := d.get(memberSchema)
	if schema == nil {
		return true
	}
	var described struct {
		Type     string `json:"type"`
		Optional *bool  `json:"optional"`
	}
	return json.Unmarshal(schema, &described) == nil && described.Type != "" && described.Optional != nil
}

// unwrap undoes Kafka Connect's JsonConverter: its wrapper, and the string that it makes of an outbox table's
// JSON column. A string that does not hold an object or an array is a value in its own right.
func (d *document) unwrap() *Error {
	if d.isConnectWrapper() {
		if err := d.scan(d.text, d.members[memberPayload].start); err != nil {
			return err
		}
	}
	if d.text[d.start] != '"' {
		return nil
	}
	var inner document
	if inner.scanOnly(unquote(d.bytes())) == nil && (inner.text[inner.start] == '{' || inner.text[inner.start] == '[') {
		*d = inner
		d.unquoted = true
	}
	return nil
}

// anchor puts a fault at start, where the document began before unwrap, if it has no place in the input.
func (d *document) anchor(err *Error, start int) *Error {
	if d.unquoted || err.offset == noOffset {
		err.offset = start
	}
	return err
}
