package sheet

import (
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/hookflume/hookflume/internal/webhook/endpoint"
)

var (
	// nothing is how databases and data frames write an empty cell.
	nothing = regexp.MustCompile(`^(NULL|null|\\N|#?N/A|n/a|NA|NaN|None|-)$`)
	// notText is what begins with a letter, and is still a truth value or a date to a spreadsheet.
	notText = regexp.MustCompile(`(?i)^(true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ ./-]*\d[\d ,./:-]*)$`)
	// A spreadsheet that expects another separator begins a cell after any of these marks, whatever the quoting.
	innerFormula = regexp.MustCompile(`([;\t\r\n])(['" ]*[=+@-])`)
	guardedInner = regexp.MustCompile(`([;\t\r\n])'(['" ]*[=+@-])`)
)

// needsGuard reports whether a spreadsheet would take the text for a formula, a number or a date, or an import would
// not read it back as it is.
func needsGuard(text string) bool {
	first, _ := utf8.DecodeRuneInString(text)
	plain := unicode.IsLetter(first) || strings.ContainsRune("*_{[", first)
	return text != "" && (!plain || text != endpoint.Trim(text) || nothing.MatchString(text) || notText.MatchString(text))
}

// guard puts an apostrophe before such a text.
func guard(text string) string {
	if needsGuard(text) {
		return "'" + text
	}
	return text
}

// guardInside puts one before what could become a formula further into a cell.
func guardInside(cell string) string { return innerFormula.ReplaceAllString(cell, "$1'$2") }

// unguard returns what a cell says. It removes an apostrophe only where guard or guardInside would have put one.
func unguard(cell string) string {
	cell = guardedInner.ReplaceAllString(cell, "$1$2")
	if text, ok := strings.CutPrefix(strings.TrimLeft(cell, " "), "'"); ok && needsGuard(text) {
		return text
	}
	return plainCell(cell)
}

// plainCell removes padding, and the ="…" with which other programs keep a text from becoming a number.
func plainCell(cell string) string {
	cell = endpoint.Trim(cell)
	if len(cell) > 2 && strings.HasPrefix(cell, `="`) && strings.HasSuffix(cell, `"`) {
		return cell[2 : len(cell)-1]
	}
	if nothing.MatchString(cell) {
		return ""
	}
	return cell
}
