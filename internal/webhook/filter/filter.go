// Package filter compiles and evaluates the CEL expressions with which an endpoint picks its events.
package filter

import (
	"errors"
	"fmt"
	"strings"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/types"
)

const maxLength = 4096

// Filter is a compiled expression. It is safe for concurrent use.
type Filter struct {
	program cel.Program
}

// Compile checks an expression. The error says what is wrong and where, on one line.
func Compile(expr string) (*Filter, error) {
	if strings.TrimSpace(expr) == "" {
		return nil, errors.New("the filter is empty")
	}
	if len(expr) > maxLength {
		return nil, fmt.Errorf("the filter is too long: %d bytes, and the limit is %d", len(expr), maxLength)
	}
	env, err := environment()
	if err != nil {
		return nil, fmt.Errorf("set up CEL: %w", err)
	}
	parsed, issues := env.Parse(expr)
	if issues.Err() != nil {
		return nil, describe(issues.Errors()[0])
	}
	renameType(parsed.NativeRep().Expr())
	if err := chargeInAdvance(parsed.NativeRep()); err != nil {
		return nil, fmt.Errorf("the filter is not valid: %w", err)
	}
	checked, issues := env.Check(parsed)
	if issues.Err() != nil {
		return nil, describe(issues.Errors()[0])
	}
	// A member of data has no type until there is an event, so Match checks the result again.
	if t := checked.OutputType(); !t.IsExactType(cel.BoolType) && !t.IsExactType(cel.DynType) {
		return nil, fmt.Errorf("the filter must give a boolean, but gives %s", t)
	}
	program, err := env.Program(checked, cel.CostTracking(callCosts{}), cel.CostLimit(maxCost), cel.EvalOptions(cel.OptOptimize))
	if err != nil {
		return nil, fmt.Errorf("the filter is not valid: %w", err)
	}
	return &Filter{program: program}, nil
}

// Match evaluates the filter. It fails when the event lacks a member that the filter reads, or past the cost limit.
func (f *Filter) Match(in *Input) (bool, error) {
	result, _, err := f.program.Eval(activation{in})
	if err != nil {
		return false, fmt.Errorf("evaluate the filter: %w", err)
	}
	matched, ok := result.(types.Bool)
	if !ok {
		return false, fmt.Errorf("the filter must give a boolean, but gave %s", result.Type().TypeName())
	}
	return bool(matched), nil
}

// environment is built once, because that costs more than compiling a filter. It never changes afterwards.
var environment = sync.OnceValues(func() (*cel.Env, error) {
	options := []cel.EnvOption{
		cel.OptionalTypes(),
		cel.CrossTypeNumericComparisons(true),
		chargeFunction(),
		cel.ASTValidators(cel.ValidateTimestampLiterals(), cel.ValidateDurationLiterals()),
	}
	for name, t := range map[string]*cel.Type{
		"tenant": cel.StringType, "type": cel.StringType, "id": cel.StringType, "key": cel.StringType,
		"time": cel.TimestampType, "data": cel.DynType,
	} {
		options = append(options, cel.Variable("event."+name, t))
		if name == "type" {
			name = typeVariable
		}
		options = append(options, cel.Variable(name, t))
	}
	return cel.NewEnv(options...)
})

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

func describe(issue *cel.Error) error {
	hint := ""
	if strings.Contains(issue.Message, "undeclared reference") {
		hint = "; the variables are tenant, type, id, key, time and data"
	}
	message := strings.Join(strings.Fields(issue.Message), " ")
	return fmt.Errorf("the filter is not valid at line %d, column %d: %.200s%s",
		issue.Location.Line(), issue.Location.Column()+1, message, hint)
}
