package sheet

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

// No error here repeats a value that may be a credential.

func parseText(text string) (json.RawMessage, error) { return json.Marshal(text) }

var rounded = regexp.MustCompile(`^\d([.,]\d+)?E\+\d+$`)

func parseSecret(text string) (json.RawMessage, error) {
	if rounded.MatchString(text) || strings.HasPrefix(text, "#") && strings.ContainsAny(text[len(text)-1:], "?!") && text == strings.ToUpper(text) {
		return nil, errors.New("a spreadsheet has replaced it with a rounded number or an error; format the column as text and paste it again")
	}
	return parseText(text)
}

func readBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "t", "yes", "y", "1", "on", "wahr", "vrai", "verdadero":
		return true, nil
	case "false", "f", "no", "n", "0", "off", "falsch", "faux", "falso":
		return false, nil
	}
	return false, fmt.Errorf("%.40q is neither true nor false", text)
}

func parseBool(text string) (json.RawMessage, error) {
	value, err := readBool(text)
	return strconv.AppendBool(nil, value), err
}

func parseNegation(text string) (json.RawMessage, error) {
	value, err := readBool(text)
	return strconv.AppendBool(nil, !value), err
}

// thousands is a number whose mark may be a decimal one or may group digits.
var thousands = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)

func ambiguous(text string) error {
	return fmt.Errorf("%q may or may not have decimals; write it as %s or %s0", text, text[:len(text)-4]+text[len(text)-3:], text)
}

func parseNumber(text string) (json.RawMessage, error) {
	if thousands.MatchString(text) && strings.Contains(text, ",") {
		return nil, ambiguous(text)
	}
	digits := strings.NewReplacer(" ", "", "\u00a0", "", "\u202f", "", "'", "", "’", "").Replace(text)
	if point, comma := strings.LastIndex(digits, "."), strings.LastIndex(digits, ","); point > comma {
		digits = strings.ReplaceAll(digits, ",", "")
	} else {
		digits = strings.NewReplacer(".", "", ",", ".").Replace(digits)
	}
	number, err := strconv.ParseFloat(digits, 64)
	if err == nil {
		if value, err := json.Marshal(number); err == nil {
			return value, nil
		}
	}
	return nil, fmt.Errorf("%.40q is not a number", text)
}

func isListMark(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(`,;|[]{}"'`, r) }

// parseEvents takes a JSON array, or names between any marks that a person, Python or Postgres puts there.
func parseEvents(text string) (json.RawMessage, error) {
	var names []string
	if json.Unmarshal([]byte(text), &names) != nil {
		names = strings.FieldsFunc(text, isListMark)
	}
	return json.Marshal(names)
}

func parseObject(text string) (json.RawMessage, error) {
	var compact bytes.Buffer
	if !strings.HasPrefix(text, "{") || json.Compact(&compact, []byte(text)) != nil {
		return nil, errors.New("it must be a JSON object")
	}
	return compact.Bytes(), nil
}

func parseHeaders(text string) (json.RawMessage, error) {
	if strings.HasPrefix(text, "{") {
		return parseObject(text)
	}
	headers := map[string]string{}
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\n' || r == '\r' }) {
		name, value, ok := strings.Cut(line, ":")
		if _, repeated := headers[name]; !ok || repeated {
			return nil, errors.New("it must be a JSON object, or one Name: value a line with no name twice")
		}
		headers[name] = strings.TrimSpace(value)
	}
	return json.Marshal(headers)
}
