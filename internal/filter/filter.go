// Package filter compiles and evaluates the CEL expressions with which an endpoint picks its events.
package filter

import (
	"errors"
	"fmt"
	"strings"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/ext"
)

const (
	maxLength = 4096
	// maxCost bounds one evaluation, in CEL's units of about one operation. Filters come from tenants and run
	// in fanout's loop, so a higher limit lets one tenant delay the others.
	maxCost = 20_000
	// maxRegexSize bounds the instructions of a compiled pattern, whose cost CEL counts only by its text.
	maxRegexSize = 1000
)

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
	ast, issues := env.Compile(expr)
	if issues.Err() != nil {
		return nil, describe(issues.Errors()[0])
	}
	// A member of data has no type until there is an event, so Match checks the result again.
	if t := ast.OutputType(); !t.IsExactType(cel.BoolType) && !t.IsExactType(cel.DynType) {
		return nil, fmt.Errorf("the filter must give a boolean, but gives %s", t)
	}
	program, err := env.Program(ast, cel.CostLimit(maxCost), cel.EvalOptions(cel.OptOptimize))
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
		ext.Strings(),
		cel.OptionalTypes(),
		cel.CrossTypeNumericComparisons(true),
		cel.RegexProgramSizeLimit(maxRegexSize),
		cel.ASTValidators(cel.ValidateRegexLiterals(), cel.ValidateTimestampLiterals(), cel.ValidateDurationLiterals()),
	}
	for name, t := range map[string]*cel.Type{
		"tenant": cel.StringType, "type": cel.StringType, "id": cel.StringType, "key": cel.StringType,
		"time": cel.TimestampType, "data": cel.DynType,
	} {
		options = append(options, cel.Variable("event."+name, t))
		if name == "type" {
			name = "event_type"
		}
		options = append(options, cel.Variable(name, t))
	}
	return cel.NewEnv(options...)
})

func describe(issue *cel.Error) error {
	hint := ""
	if strings.Contains(issue.Message, "undeclared reference") || strings.Contains(issue.Message, "(type") {
		hint = "; the variables are event.type, event.tenant, event.id, event.key, event.time and event.data"
	}
	message := strings.Join(strings.Fields(issue.Message), " ")
	return fmt.Errorf("the filter is not valid at line %d, column %d: %.200s%s",
		issue.Location.Line(), issue.Location.Column()+1, message, hint)
}
