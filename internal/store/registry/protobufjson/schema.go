// Package protobufjson turns Protobuf into the JSON that a person would write.
//
// That differs from Protobuf's own JSON: fields keep the names of the .proto file, 64-bit integers are numbers, and a
// field that was not sent shows its default or null.
package protobufjson

import (
	"embed"
	"encoding/base64"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/bufbuild/protocompile/options"
	"github.com/bufbuild/protocompile/parser"
	"github.com/bufbuild/protocompile/reporter"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/descriptorpb"

	// Schemas import these without referring to them.
	_ "google.golang.org/protobuf/types/known/anypb"
	_ "google.golang.org/protobuf/types/known/durationpb"
	_ "google.golang.org/protobuf/types/known/emptypb"
	_ "google.golang.org/protobuf/types/known/fieldmaskpb"
	_ "google.golang.org/protobuf/types/known/structpb"
	_ "google.golang.org/protobuf/types/known/timestamppb"
	_ "google.golang.org/protobuf/types/known/wrapperspb"
)

// builtin has a file for each folder of imports that a registry has built in: google_type.proto for google/type/*.
//
//go:embed *.proto
var builtin embed.FS

// Schema is one .proto file with its imports. It is safe for concurrent use.
type Schema struct {
	root  protoreflect.FileDescriptor
	files protoregistry.Files
}

// Compile takes a file and, by path, those that it imports. Each is .proto text, or a file descriptor in base64.
func Compile(text string, imports map[string]string) (*Schema, error) {
	l := loader{Schema: &Schema{}, imports: imports, begun: map[string]bool{}}
	var err error
	l.root, err = l.build("(schema)", text)
	return l.Schema, err
}

type loader struct {
	*Schema
	imports map[string]string
	begun   map[string]bool
}

// build tolerates an import that is missing, since many hold only options, which play no part in decoding.
func (l *loader) build(name, text string) (protoreflect.FileDescriptor, error) {
	file, err := parse(name, text)
	if err != nil {
		return nil, err
	}
	file.Name = &name
	var imports []string
	var public []int32
	for i, imported := range file.Dependency {
		if imported, err = l.load(imported); err != nil {
			return nil, err
		}
		if !slices.Contains(imports, imported) {
			imports = append(imports, imported)
		}
		if at := int32(slices.Index(imports, imported)); slices.Contains(file.PublicDependency, int32(i)) && !slices.Contains(public, at) {
			public = append(public, at)
		}
	}
	file.Dependency, file.PublicDependency, file.WeakDependency = imports, public, nil
	file.Extension, file.Service = nil, nil
	built, err := protodesc.FileOptions{AllowUnresolvable: true}.New(file, &l.files)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return built, l.files.RegisterFile(built)
}

// load registers an imported file, and returns the path under which it did.
func (l *loader) load(name string) (string, error) {
	text, found := l.imports[name]
	merged := strings.ReplaceAll(path.Dir(name), "/", "_") + ".proto"
	if own, err := builtin.ReadFile(strings.Replace(merged, "confluent_types", "confluent_type", 1)); err == nil {
		name, text, found = merged, string(own), true
	}
	if l.begun[name] {
		return name, nil
	}
	l.begun[name] = true
	if known, err := protoregistry.GlobalFiles.FindFileByPath(name); err == nil && strings.HasPrefix(name, "google/protobuf/") {
		return name, l.files.RegisterFile(known)
	}
	if !found {
		return name, nil
	}
	_, err := l.build(name, text)
	return name, err
}

func parse(name, text string) (*descriptorpb.FileDescriptorProto, error) {
	if serialized, err := base64.StdEncoding.DecodeString(text); err == nil {
		file := new(descriptorpb.FileDescriptorProto)
		return file, proto.Unmarshal(serialized, file)
	}
	faults := reporter.NewHandler(nil)
	tree, err := parser.Parse(name, strings.NewReader(text), faults)
	if err != nil {
		return nil, err
	}
	parsed, err := parser.ResultFromAST(tree, true, faults)
	if err != nil {
		return nil, err
	}
	if _, err := options.InterpretUnlinkedOptions(parsed); err != nil {
		return nil, err
	}
	setEnumDefaults(parsed.FileDescriptorProto().MessageType)
	return parsed.FileDescriptorProto(), nil
}

// setEnumDefaults does what the parser leaves undone, because it does not know which types are enums.
func setEnumDefaults(messages []*descriptorpb.DescriptorProto) {
	for _, m := range messages {
		setEnumDefaults(m.NestedType)
		for _, f := range m.Field {
			for _, option := range f.GetOptions().GetUninterpretedOption() {
				if option.Name[0].GetNamePart() == "default" {
					f.DefaultValue = option.IdentifierValue
				}
			}
		}
	}
}
