package event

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

func (s Settings) checkBare(m *message, d *document) (Event, *Error) {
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
