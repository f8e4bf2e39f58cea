package expression

import (
	"errors"
	"fmt"
	"regexp/syntax"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
)

const (
	// maxCost bounds one evaluation, in CEL's units: about one operation, or ten bytes of a string. It leaves room
	// to search the largest event once. Filters come from tenants and run in fanout's loop, so a higher limit
	// lets one tenant delay the others.
	maxCost      = 60_000
	bytesPerUnit = 10
	// maxRegexSize bounds the instructions of a compiled pattern.
	maxRegexSize = 1000
	// timeZoneCost is the price of naming a time zone, which is read from a file each time.
	timeZoneCost = 50

	// charge(x, n) gives x, at n times the cost of visiting all of it. No expression can spell this name.
	charge = "@charge"
)

func chargeFunction() cel.EnvOption {
	t := cel.TypeParamType("T")
	return cel.Function(charge, cel.Overload("charge", []*cel.Type{t, cel.IntType}, t,
		cel.BinaryBinding(func(x, _ ref.Val) ref.Val { return x })))
}

// chargeInAdvance wraps the operands of comparisons and patterns in charge. CEL counts a call's cost after the
// call, which is too late for these: a short expression can make a single one run for hours.
func chargeInAdvance(tree *ast.AST) error {
	var calls []ast.CallExpr
	ast.PostOrderVisit(tree.Expr(), ast.NewExprVisitor(func(e ast.Expr) {
		if e.Kind() == ast.CallKind {
			calls = append(calls, e.AsCall())
		}
	}))
	factory, id := ast.NewExprFactory(), ast.MaxID(tree)
	wrap := func(operand ast.Expr, factor int) {
		moved := factory.NewUnspecifiedExpr(id + 1)
		moved.SetKindCase(operand)
		operand.SetKindCase(factory.NewCall(operand.ID(), charge, moved, factory.NewLiteral(id+2, types.Int(factor))))
		id += 2
	}
	for _, call := range calls {
		args := call.Args()
		if call.IsMemberFunction() {
			args = append([]ast.Expr{call.Target()}, args...)
		}
		if len(args) != 2 {
			continue
		}
		switch call.FunctionName() {
		case operators.Equals, operators.NotEquals, operators.In:
			if args[0].Kind() != ast.LiteralKind && args[1].Kind() != ast.LiteralKind {
				wrap(args[1], 1)
			}
		case overloads.Matches:
			size, err := regexSize(args[1])
			if err != nil {
				return err
			}
			wrap(args[0], 1+size/4)
		}
	}
	return nil
}

func regexSize(pattern ast.Expr) (int, error) {
	text, ok := pattern.AsLiteral().(types.String)
	if !ok {
		return 0, errors.New("the pattern of matches must be a string in quotes")
	}
	parsed, err := syntax.Parse(string(text), syntax.Perl)
	if err != nil {
		return 0, fmt.Errorf("matches: %.200q", err.Error())
	}
	program, err := syntax.Compile(parsed.Simplify())
	if err != nil || len(program.Inst) > maxRegexSize {
		return 0, fmt.Errorf("the regex of matches is too large: the limit is %d instructions", maxRegexSize)
	}
	return len(program.Inst), nil
}

// callCosts charges calls by the size of their operands. CEL does that only when it knows their types in advance,
// which for JSON it never does, and it takes nested values to be as cheap as flat ones.
type callCosts struct{}

func (callCosts) CallCost(function, _ string, args []ref.Val, _ ref.Val) *uint64 {
	cost := uint64(1)
	switch function {
	case charge:
		if factor, ok := args[1].(types.Int); ok {
			cost += uint64(factor) * weigh(args[0], maxCost)
		}
	case operators.Equals, operators.NotEquals, overloads.Matches:
		// Charged in advance, or no dearer than a literal is long.
	case operators.In:
		if list, ok := args[1].(traits.Lister); ok {
			size, _ := list.Size().(types.Int)
			cost += uint64(size)
		} else {
			cost += stringCost(args[0])
		}
	case operators.Add:
		// The left of two lists is not copied, and in a map or filter it is the result so far.
		cost += stringCost(args[0]) + weigh(args[1], maxCost)
	case overloads.StartsWith, overloads.EndsWith:
		cost += stringCost(args[1])
	default:
		for _, arg := range args {
			cost += stringCost(arg)
		}
		if len(args) == 2 && args[0].Type() == types.TimestampType && args[1].Type() == types.StringType {
			cost += timeZoneCost
		}
	}
	return &cost
}

func stringCost(v ref.Val) uint64 {
	switch v := v.(type) {
	case types.String:
		return uint64(len(v)) / bytesPerUnit
	case types.Bytes:
		return uint64(len(v)) / bytesPerUnit
	default:
		return 0
	}
}

// weigh returns the cost of visiting all of a value, but at most limit.
func weigh(v ref.Val, limit uint64) uint64 {
	weight := stringCost(v)
	if optional, ok := v.(*types.Optional); ok && optional.HasValue() {
		return weigh(optional.GetValue(), limit)
	}
	if container, ok := v.(traits.Iterable); ok {
		members, isMap := v.(traits.Mapper)
		for it := container.Iterator(); weight < limit && it.HasNext() == types.True; {
			element := it.Next()
			if isMap {
				element = members.Get(element)
			}
			weight += 1 + weigh(element, limit-weight-1)
		}
	}
	return min(weight, limit)
}
