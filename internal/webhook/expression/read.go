package expression

import (
	"reflect"
	"slices"
	"strconv"
	"strings"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
	"github.com/tidwall/gjson"
)

// FromJSON makes a value of valid JSON. An object is read only as far as an expression looks into it, so the value
// is not safe for concurrent use.
func FromJSON(text string) ref.Val { return convert(gjson.Parse(text)) }

// WithAlias makes an object answer to a name that it lacks with itself. It leaves any other value as it is.
func WithAlias(v ref.Val, name string) ref.Val {
	if o, ok := v.(*object); ok {
		o.alias = name
	}
	return v
}

func convert(r gjson.Result) ref.Val {
	switch {
	case r.Type == gjson.String:
		return types.String(r.Str)
	case r.Type == gjson.Number:
		return number(r.Raw)
	case r.IsBool():
		return types.Bool(r.Bool())
	case r.IsObject():
		return &object{text: r.Raw}
	case r.IsArray():
		a := &array{text: r.Raw}
		var values []ref.Val
		r.ForEach(func(_, element gjson.Result) bool {
			a.elements, values = append(a.elements, element.Raw), append(values, convert(element))
			return true
		})
		a.Lister = types.NewRefValList(types.DefaultTypeAdapter, values)
		return a
	default:
		return types.NullValue
	}
}

// number keeps integers exact. One that fits neither of CEL's 64-bit types becomes the string of its digits,
// since as a double it would equal its neighbours.
func number(text string) ref.Val {
	if strings.ContainsAny(text, ".eE") {
		f, _ := strconv.ParseFloat(text, 64) // Out of range gives an infinity, which still compares correctly.
		return types.Double(f)
	}
	if i, err := strconv.ParseInt(text, 10, 64); err == nil {
		return types.Int(i)
	}
	if u, err := strconv.ParseUint(text, 10, 64); err == nil {
		return types.Uint(u)
	}
	return types.String(text)
}

// array is a list that remembers its JSON text, and that of each element.
type array struct {
	traits.Lister
	text     string
	elements []string
}

// object is a map that remembers its JSON text. Of members with one name the last counts.
type object struct {
	text, alias string
	// members is nil until it is needed. byName indexes it once it is too long to search.
	members []member
	byName  map[string]int
	names   traits.Lister
}

type member struct {
	name, text string
	value      ref.Val
}

const mostSearched = 24

func (o *object) load() {
	if o.members != nil {
		return
	}
	o.members = make([]member, 0, 8)
	gjson.Result{Type: gjson.JSON, Raw: o.text}.ForEach(func(name, value gjson.Result) bool {
		if i := o.position(name.Str); i >= 0 {
			o.members[i].text = value.Raw
			return true
		}
		o.members = append(o.members, member{name: name.Str, text: value.Raw})
		if o.byName == nil && len(o.members) > mostSearched {
			o.byName = map[string]int{}
		}
		for i := len(o.byName); o.byName != nil && i < len(o.members); i++ {
			o.byName[o.members[i].name] = i
		}
		return true
	})
}

func (o *object) position(name string) int {
	if o.byName == nil {
		return slices.IndexFunc(o.members, func(m member) bool { return m.name == name })
	}
	if i, found := o.byName[name]; found {
		return i
	}
	return -1
}

// member returns nil if there is none by that key.
func (o *object) member(key ref.Val) *member {
	name, ok := key.(types.String)
	if !ok {
		return nil
	}
	o.load()
	if i := o.position(string(name)); i >= 0 {
		return &o.members[i]
	}
	if o.alias != "" && o.alias == string(name) {
		return &member{text: o.text}
	}
	return nil
}

func (o *object) Find(key ref.Val) (ref.Val, bool) {
	m := o.member(key)
	if m == nil {
		return nil, false
	}
	if m.value == nil {
		m.value = FromJSON(m.text)
	}
	return m.value, true
}

func (o *object) Get(key ref.Val) ref.Val {
	if value, found := o.Find(key); found {
		return value
	}
	return types.NewErr("no such key: %v", key)
}

func (o *object) Contains(key ref.Val) ref.Val { return types.Bool(o.member(key) != nil) }

func (o *object) Size() ref.Val {
	o.load()
	return types.Int(len(o.members))
}

func (o *object) IsZeroValue() bool { return o.Size() == types.IntZero }

func (o *object) Iterator() traits.Iterator {
	if o.load(); o.names == nil {
		names := make([]string, len(o.members))
		for i, m := range o.members {
			names[i] = m.name
		}
		o.names = types.NewStringList(types.DefaultTypeAdapter, names)
	}
	return o.names.Iterator()
}

func (o *object) Equal(other ref.Val) ref.Val {
	theirs, ok := other.(traits.Mapper)
	if !ok || o.Size() != theirs.Size() {
		return types.False
	}
	for _, m := range o.members {
		name := types.String(m.name)
		if value, found := theirs.Find(name); !found || types.Equal(o.Get(name), value) != types.True {
			return types.False
		}
	}
	return types.True
}

func (*object) Type() ref.Type { return types.MapType }

func (o *object) Value() any { return o.text }

func (o *object) ConvertToType(t ref.Type) ref.Val {
	switch t {
	case types.MapType:
		return o
	case types.TypeType:
		return types.MapType
	default:
		return types.NewErr("type conversion error from 'map' to '%s'", t.TypeName())
	}
}

func (o *object) ConvertToNative(t reflect.Type) (any, error) {
	return types.String(o.text).ConvertToNative(t)
}
