// Package filter compiles and evaluates the CEL expressions with which an endpoint picks its events.
package filter

import (
	"fmt"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types"

	"github.com/hookflume/hookflume/internal/webhook/expression"
)

// Filter is a compiled expression. It is safe for concurrent use.
type Filter struct {
	program *expression.Program
}

// Compile checks an expression. The error says what is wrong and where, on one line.
func Compile(expr string) (*Filter, error) {
	program, err := language.Compile("the filter", expr, func(tree *ast.AST) { renameType(tree.Expr()) })
	if err != nil {
		return nil, err
	}
	if !program.MayGive(cel.BoolType) {
		return nil, fmt.Errorf("the filter must give a boolean, but gives %s", program.Type)
	}
	return &Filter{program: program}, nil
}

// Match evaluates the filter. It fails when the event lacks a member that the filter reads, or past the cost limit.
func (f *Filter) Match(in *Input) (bool, error) {
	result, err := f.program.Eval(activation{in})
	if err != nil {
		return false, fmt.Errorf("evaluate the filter: %w", err)
	}
	matched, ok := result.(types.Bool)
	if !ok {
		return false, fmt.Errorf("the filter must give a boolean, but gave %s", result.Type().TypeName())
	}
	return bool(matched), nil
}

var language = expression.NewLanguage("tenant, type, id, key, time and data", variables()...)

func variables() (declarations []cel.EnvOption) {
	for name, t := range map[string]*cel.Type{
		"tenant": cel.StringType, "type": cel.StringType, "id": cel.StringType, "key": cel.StringType,
		"time": cel.TimestampType, "data": cel.DynType,
	} {
		declarations = append(declarations, cel.Variable("event."+name, t))
		if name == "type" {
			name = typeVariable
		}
		declarations = append(declarations, cel.Variable(name, t))
	}
	return declarations
}

// typeVariable stands for type, a name that CEL keeps for itself.
const typeVariable = "event_type"

// renameType makes the identifier type mean the event's type, as anyone would expect. The function type(x) is
// a call, not an identifier, so it still works. A loop whose variable is named type keeps it.
func renameType(root ast.Expr) {
	var uses []ast.Expr
	shadowed := false
	ast.PostOrderVisit(root, ast.NewExprVisitor(func(e ast.Expr) {
		if e.Kind() == ast.IdentKind && e.AsIdent() == "type" {
			uses = append(uses, e)
		}
		shadowed = shadowed || e.Kind() == ast.ComprehensionKind && e.AsComprehension().IterVar() == "type"
	}))
	if shadowed {
		return
	}
	for _, use := range uses {
		use.SetKindCase(ast.NewExprFactory().NewIdent(use.ID(), typeVariable))
	}
}
