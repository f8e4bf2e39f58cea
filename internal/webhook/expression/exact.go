package expression

import (
	"strings"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
)

// exact(x, key) is x[key], as its JSON text if it has one. No expression can spell this name.
const exact = "@exact"

// verbatim is a piece of JSON on its way to the output. Nothing computes with it.
type verbatim struct{ types.String }

func exactFunction() cel.EnvOption {
	return cel.Function(exact, cel.Overload("exact", []*cel.Type{cel.DynType, cel.DynType}, cel.DynType, cel.BinaryBinding(ExactMember)))
}

// ExactMember is container[key] for a Writer, and for nothing else.
func ExactMember(container, key ref.Val) ref.Val {
	switch c := container.(type) {
	case *object:
		if m := c.member(key); m != nil {
			return verbatim{types.String(m.text)}
		}
	case *array:
		if i, ok := key.(types.Int); ok && i >= 0 && int(i) < len(c.elements) {
			return verbatim{types.String(c.elements[i])}
		}
	}
	if indexer, ok := container.(traits.Indexer); ok {
		return indexer.Get(key)
	}
	return types.NewErr("no such key: %v, in a value of type %s", key, container.Type().TypeName())
}

// Writer turns the results of one expression into JSON.
type Writer struct {
	// ranks orders a map's members as the expression first names them, since CEL's maps have no order.
	ranks map[string]int
}

// NewWriter rewrites an expression so that whatever it only copies from JSON to its result keeps its bytes: 1.10, or a
// decimal with more digits than a double holds. Call it from the rewrite of Compile.
func NewWriter(tree *ast.AST) *Writer {
	w := &Writer{ranks: map[string]int{}}
	ast.PreOrderVisit(tree.Expr(), ast.NewExprVisitor(func(e ast.Expr) {
		for _, entry := range e.AsMap().Entries() {
			if name, ok := entry.AsMapEntry().Key().AsLiteral().(types.String); ok && w.ranks[string(name)] == 0 {
				w.ranks[string(name)] = len(w.ranks) + 1
			}
		}
	}))
	keepExact(tree.Expr(), new(ast.MaxID(tree)))
	return w
}

// keepExact visits the expressions whose values go to the result untouched.
func keepExact(e ast.Expr, lastID *int64) {
	factory := ast.NewExprFactory()
	if operand, key, ok := Step(e); ok {
		if isPath(operand) {
			*lastID++
			e.SetKindCase(factory.NewCall(e.ID(), exact, operand, factory.NewLiteral(*lastID, key)))
		}
		return
	}
	var copied []ast.Expr
	switch e.Kind() {
	case ast.MapKind:
		for _, entry := range e.AsMap().Entries() {
			if !entry.AsMapEntry().IsOptional() {
				copied = append(copied, entry.AsMapEntry().Value())
			}
		}
	case ast.ListKind:
		if len(e.AsList().OptionalIndices()) == 0 {
			copied = e.AsList().Elements()
		}
	case ast.CallKind:
		if e.AsCall().FunctionName() == operators.Conditional {
			copied = e.AsCall().Args()[1:]
		}
	case ast.ComprehensionKind:
		// The macro map adds a list of one element to its result, perhaps under a condition.
		step := e.AsComprehension().LoopStep().AsCall()
		if step.FunctionName() == operators.Conditional {
			step = step.Args()[1].AsCall()
		}
		if step.FunctionName() == operators.Add && step.Args()[1].Kind() == ast.ListKind {
			copied = step.Args()[1:]
		}
	}
	for _, child := range copied {
		keepExact(child, lastID)
	}
}

// Step takes x.name, x['name'] or x[0] apart.
func Step(e ast.Expr) (operand ast.Expr, key ref.Val, ok bool) {
	if e.Kind() == ast.SelectKind && !e.AsSelect().IsTestOnly() {
		return e.AsSelect().Operand(), types.String(e.AsSelect().FieldName()), true
	}
	if call := e.AsCall(); call.FunctionName() == operators.Index && call.Args()[1].Kind() == ast.LiteralKind {
		return call.Args()[0], call.Args()[1].AsLiteral(), true
	}
	return nil, nil, false
}

// isPath is false for whatever may be optional, on which a step means something else.
func isPath(e ast.Expr) bool {
	if operand, _, ok := Step(e); ok {
		return isPath(operand)
	}
	switch call := e.AsCall(); call.FunctionName() {
	case operators.Conditional:
		return isPath(call.Args()[1]) && isPath(call.Args()[2])
	case parseJSON:
		return true
	default:
		return e.Kind() == ast.IdentKind
	}
}

const parseJSON = "json"

// JSONFunction declares json(text), which reads the JSON that a string holds. The check refuses what is not JSON.
func JSONFunction(check func([]byte) error) cel.EnvOption {
	return cel.Function(parseJSON, cel.Overload("json_string", []*cel.Type{cel.StringType}, cel.DynType, cel.UnaryBinding(func(v ref.Val) ref.Val {
		text, _ := v.(types.String)
		if err := check([]byte(text)); err != nil {
			return types.NewErr("json: %v", err)
		}
		return FromJSON(strings.Trim(string(text), " \t\r\n\x00\x1a\x1e\ufeff"))
	})))
}
