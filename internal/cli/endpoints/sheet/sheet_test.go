package sheet

import (
	"bytes"
	"compress/gzip"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"
)

// read describes each row, and then each notice and the error.
func read(file string, ignore ...string) string {
	var lines []string
	r := Reader{Ignore: ignore}
	err := r.Read(strings.NewReader(file), func(row Row) error {
		text, _ := json.Marshal(row.Fields)
		if row.Err != nil {
			text = []byte(row.Err.Error())
		}
		lines = append(lines, fmt.Sprintf("%d %s", row.Number, text))
		return nil
	})
	if lines = append(lines, r.Notices...); err != nil {
		lines = append(lines, "error: "+err.Error())
	}
	return strings.Join(lines, "\n")
}

func TestOneEndpointAsPeopleSaveIt(t *testing.T) {
	const (
		plain  = "url,description,events,secret,is_active,rate_limit\nhttps://a.test/,\"Zoë, Inc\",a.b c,007,false,2.5\n"
		object = `{"url":"https://a.test/","description":"Zoë, Inc","events":["a.b","c"],"secret":"007","is_active":false,"rate_limit":2.5}`
		want   = `{"description":"Zoë, Inc","events":["a.b","c"],"is_active":false,"rate_limit":2.5,"secret":"007","url":"https://a.test/"}`
	)
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(plain)
	var zipped bytes.Buffer
	zipper := gzip.NewWriter(&zipped)
	fmt.Fprint(zipper, plain)
	zipper.Close()
	for name, c := range map[string]struct {
		file string
		row  int
	}{
		"plain": {plain, 2}, "UTF-16": {utf16, 2}, "gzip": {zipped.String(), 2},
		"BOM and CRLF":      {"\ufeff" + strings.ReplaceAll(plain, "\n", "\r\n"), 2},
		"CR and no end":     {strings.TrimSpace(strings.ReplaceAll(plain, "\n", "\r")), 2},
		"title, empty rows": {"[Draft] Our endpoints\nURL,see below\n\n" + strings.Replace(plain, "\n", "\n,,\n\n", 1) + " , \n", 7},
		"German Excel":      {"sep=;\nURL;Description;Event Types;Signing Secret;Enabled;Rate limit (per s);\nhttps://a.test/;Zoë, Inc;\"a.b; c\";=\"007\";FALSCH;2,5;\n", 3},
		"tabs and Postgres": {"url\tdescription\tevents\tsecret\tdisabled\trateLimit\tfilter\nhttps://a.test/\tZoë, Inc\t{a.b,c}\t007\tt\t2.5\t\\N\n", 2},
		"padding":           {"url , description, events, secret, active, rate_limit\n https://a.test/ , \"Zoë, Inc\" , \"['a.b', 'c']\", 007 , no, 2.5", 2},
		"JSON lines":        {object + "\r\n\r\n", 1},
		"JSON array":        {"\ufeff[\n" + object + "]", 1},
		"Svix's page": {`{"data":[{"url":"https://a.test/","description":"Zoë, Inc","filterTypes":["a.b","c"],"key":"007","disabled":true,` +
			`"rateLimit":"2.5","channels":null,"metadata":{},"createdAt":"2024-01-01T00:00:00Z"}],"iterator":null,"done":true}`, 1},
	} {
		if got := read(c.file); got != fmt.Sprint(c.row, " ", want) {
			t.Errorf("%s: got %s", name, got)
		}
	}
}

func TestWhatIsSaidOfABadFile(t *testing.T) {
	for file, want := range map[string]string{
		"url,description\nu,Zo\xeb":                  `"Zoë","url":"u"}` + "\nthe file is not UTF-8",
		"url,owner\nu,me":                            `the column "owner" is not a setting`,
		"url,active\nu,maybe\nv,yes":                 "2 is_active: \"maybe\" is neither true nor false\n3 {",
		"url,description\nu,a,b":                     "2 it has 3 cells and the header has 2",
		"url,rate_limit\nu,\"1,500\"":                "write it as 1500 or 1,5000",
		"url;rate_limit\nu;1.500":                    "write it as 1500 or 1.5000",
		"url,secret\nu,1.23457E+15":                  "2 secret: a spreadsheet has replaced it",
		"url,secret,key\nu,a,b":                      "2 secret: two columns give different values",
		"url\nu\n\"v\nw":                             "error: row 3: a quotation mark is not closed",
		"url\n\"" + strings.Repeat("x", 2*maxRow):    "error: row 2: it is longer than 1 MiB",
		`{"url":"` + strings.Repeat("x", 2*maxRow):   "error: row 1: it is longer than 1 MiB",
		`[{"url":"u"},{"url":`:                       "error: row 2: the JSON is cut short",
		`[{"url":"u"}`:                               "error: row 2: the JSON is cut short",
		"// ours\n[]":                                "error: row 1: this is not valid JSON",
		`["u"]`:                                      "error: row 1: an endpoint must be an object",
		`{"url":"u","channels":["eu"]}`:              "1 channels: there are none here",
		`{"url":"u","filterTypes":null}`:             `"events":["*"]`,
		`{"data":[],"iterator":"ep_1","done":false}`: "the pages after it",
		"https://a.test/,a.b":                        "error: no header was found",
		"PK\x03\x04":                                 "save the sheet as CSV",
		" \n":                                        "error: the file is empty",
	} {
		if got := read(file); !strings.Contains(got, want) {
			t.Errorf("%.60q: got %.200s, want %s", file, got, want)
		}
	}
	if got := read("url,Tenant ID,Owner\nu,acme,me", "tenant_id", "owner"); got != `2 {"url":"u"}` {
		t.Errorf("with two columns ignored: %s", got)
	}
}

func TestAnExportStaysTextAndReadsBack(t *testing.T) {
	awkward := rapid.SampledFrom([]string{
		"=1+1", "+1", "-", "@SUM(A1)", "\t=1", "\r=1", " =1", "'", "''=1", "'a'", `="a"`, "007", "1e5", "TRUE", "Mar 1", "NULL", "a ", "a\r\nb", `"`, "a,b;c", "",
		"a;=1+1;", ";'=1", `;"=1`, "a\n@b", "a\t-1",
	})
	text := rapid.OneOf(awkward, rapid.String(), rapid.Custom(func(t *rapid.T) string { return awkward.Draw(t, "a") + awkward.Draw(t, "b") }))
	rapid.Check(t, func(t *rapid.T) {
		description, name := text.Draw(t, "description"), rapid.StringMatching(`[!-~]{1,8}`).Draw(t, "name")
		want := map[string]any{"url": "https://a.test/", "tenant": name, "events": []any{name, "b"}, "headers": map[string]any{"A": description}, "rate_limit": 1.125}
		if description != "" {
			want["description"] = description
		}
		for _, format := range []Format{CSV, JSON} {
			var file bytes.Buffer
			w := NewWriter(&file, format)
			if err := w.Write(convert[Fields](t, want)); err != nil || w.Flush() != nil {
				t.Fatal(err)
			}
			if format == CSV {
				for _, cell := range strings.FieldsFunc(file.String(), func(r rune) bool { return strings.ContainsRune(";\t\r\n", r) }) {
					if strings.IndexAny(strings.TrimLeft(cell, `" `), "=+-@") == 0 {
						t.Fatalf("a spreadsheet that splits at semicolons or tabs would not take %q for text", cell)
					}
				}
				rows, err := csv.NewReader(bytes.NewReader(file.Bytes())).ReadAll()
				if err != nil {
					t.Fatal(err)
				}
				for _, cell := range rows[1] {
					if cell != "" && cell != "1.125" && strings.ContainsAny(cell[:1], "=+-@\t\r 0123456789") || cell == "TRUE" || cell == "Mar 1" {
						t.Fatalf("a spreadsheet would not take %q for text", cell)
					}
				}
			}
			var got map[string]any
			err := new(Reader).Read(&file, func(row Row) error {
				got = convert[map[string]any](t, row.Fields)
				return row.Err
			})
			if err != nil || !reflect.DeepEqual(got, want) {
				t.Fatalf("%s: got %#v (%v), want %#v", format, got, err, want)
			}
		}
	})
}

func convert[To, From any](t *rapid.T, from From) (to To) {
	text, err := json.Marshal(from)
	if err != nil || json.Unmarshal(text, &to) != nil {
		t.Fatal(err)
	}
	return to
}
