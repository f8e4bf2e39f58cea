package event

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"
)

const (
	maxNameLength = 128
	maxKeySize    = 1024
)

// ValidateTenant checks that a tenant is 1 to 128 printable ASCII characters without a space.
func ValidateTenant(tenant string) error { return validateName("tenant", tenant, '!') }

// ValidateType checks that an event type follows the rule for tenants and has no *, which subscriptions use.
func ValidateType(eventType string) error {
	if strings.Contains(eventType, "*") {
		return fmt.Errorf(`"type" cannot contain *, but is %s`, excerpt(eventType))
	}
	return validateName("type", eventType, '!')
}

func validateID(id string) error { return validateName("id", id, ' ') }

func validateKey(key string) error {
	if len(key) > maxKeySize {
		return fmt.Errorf(`"key" is too long: %d bytes, and the limit is %d`, len(key), maxKeySize)
	}
	if !utf8.ValidString(key) {
		return errors.New(`"key" is not valid UTF-8`)
	}
	return nil
}

func validateName(field, name string, lowest rune) error {
	if name == "" {
		return fmt.Errorf("%q is empty: it must have 1 to %d characters", field, maxNameLength)
	}
	for _, r := range name {
		if r == ' ' && r < lowest {
			return fmt.Errorf("%q cannot contain a space, but is %s", field, excerpt(name))
		}
		if r < lowest || r > '~' {
			return fmt.Errorf("%q must be printable ASCII, but %s has %+q", field, excerpt(name), r)
		}
	}
	if len(name) > maxNameLength {
		return fmt.Errorf("%q is too long: %d characters, and the limit is %d", field, len(name), maxNameLength)
	}
	return nil
}
