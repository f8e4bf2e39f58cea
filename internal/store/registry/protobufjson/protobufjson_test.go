package protobufjson

import (
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/dynamicpb"
)

const shop = `syntax = "proto3";
package shop;
import "common/unit.proto";
import "confluent/meta.proto";
import "confluent/type/decimal.proto";
import "google/type/date.proto";
import "google/type/money.proto";
import "google/protobuf/any.proto";
import "google/protobuf/duration.proto";
import "google/protobuf/struct.proto";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";

message Plain {
  int64 account_id = 1 [(confluent.field_meta) = {doc: "who"}];
  bool public = 2;
  optional string note = 3;
  common.Unit unit = 4;
  oneof paid_by { string card = 5; string bank = 6; }
}
message Outer {
  message Skipped {}
  message Rich {
    uint64 big = 1;
    google.protobuf.Timestamp at = 2;
    confluent.type.Decimal total = 3;
    google.protobuf.Int64Value count = 4;
    google.protobuf.Duration took = 5;
    google.protobuf.Struct extra = 6;
    map<int32, bytes> blobs = 7;
    repeated float rates = 8;
    google.type.Date due = 9;
    google.protobuf.Any detail = 10;
  }
}`

func compileShop(t *testing.T) *Schema {
	t.Helper()
	s, err := Compile(shop, map[string]string{"common/unit.proto": `syntax = "proto3"; package common; enum Unit { PIECE = 0; KG = 1; }`})
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestMessages(t *testing.T) {
	s := compileShop(t)
	for _, c := range []struct{ indexes, text, want string }{
		{"\x00", ``, `{"account_id":0,"public":false,"note":null,"unit":"PIECE"}`},
		{"\x02\x00", `account_id: -9007199254740993 note: "" unit: 7 bank: "<b>"`, `{"account_id":-9007199254740993,"public":false,"note":"","unit":7,"bank":"<b>"}`},
		{
			"\x04\x02\x02",
			`big: 18446744073709551615 at {seconds: 1767607200 nanos: 5000} total {value: "\xf8\x3a" scale: 2} count {value: 9007199254740993}
			took {seconds: 90} extra {fields {key: "a" value {bool_value: true}}} blobs {key: 2 value: "\xff"} blobs {key: 1} rates: [0.1, 2]
			due {year: 2026 month: 1 day: 5} detail {type_url: "type.googleapis.com/google.type.Fraction" value: "\x08\x01\x10\x02"}`,
			`{"big":18446744073709551615,"at":"2026-01-05T10:00:00.000005Z","total":-19.90,"count":9007199254740993,"took":"90s","extra":{"a":true},` +
				`"blobs":{"1":"","2":"/w=="},"rates":[0.1,2],"due":{"year":2026,"month":1,"day":5},` +
				`"detail":{"@type":"type.googleapis.com/google.type.Fraction","numerator":1,"denominator":2}}`,
		},
	} {
		descriptor, _, err := s.cutIndexes([]byte(c.indexes))
		if err != nil {
			t.Fatal(err)
		}
		m := dynamicpb.NewMessage(descriptor)
		if err := prototext.Unmarshal([]byte(c.text), m); err != nil {
			t.Fatal(err)
		}
		data, _ := proto.Marshal(m)
		if got, err := s.ToJSON(append([]byte(c.indexes), data...), 1<<16); err != nil || string(got) != c.want {
			t.Errorf("got  %s, %v\nwant %s", got, err, c.want)
		}
	}
}

func TestProto2Defaults(t *testing.T) {
	s, err := Compile(`syntax = "proto2"; enum E { A = 1; B = 2; }
		message M { required int32 id = 1; optional string region = 2 [default = "eu"]; optional E e = 3 [default = B]; optional int32 n = 4; }`, nil)
	if err != nil {
		t.Fatal(err)
	}
	if got, err := s.ToJSON([]byte("\x00\x08\x07"), 100); err != nil || string(got) != `{"id":7,"region":"eu","e":"B","n":null}` {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestDataThatDoesNotFit(t *testing.T) {
	s := compileShop(t)
	for data, want := range map[string]string{"": "indexes", "\x02\x04": "indexes", "\x01": "indexes", "\x00\x1a\x05a": "shop.Plain", "\x00\x1a\x01\xff": "UTF-8"} {
		if _, err := s.ToJSON([]byte(data), 1<<16); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v; want %q", data, err, want)
		}
	}
	unresolved, err := Compile(`syntax = "proto3"; import "gone.proto"; message M { Gone g = 1; }`, nil)
	if err == nil {
		_, err = unresolved.ToJSON([]byte("\x00\x0a\x00"), 100)
	}
	if err == nil || !strings.Contains(err.Error(), "not defined") {
		t.Errorf("a type from a missing import gave %v", err)
	}
}
