package source

import (
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"

	"github.com/hookflume/hookflume/internal/webhook/expression"
)

// shortcut answers without the interpreter, which costs several times more. It gives nil when anything is amiss, and
// leaves the interpreter to say what.
type shortcut func(*input) ref.Val

// shortcutOf knows what most mappings are made of: literals, paths, and strings joined with +. For anything else it
// returns nil. With exact, the last step of a path is for an expression.Writer.
func shortcutOf(e ast.Expr, exact bool) shortcut {
	if literal := e.AsLiteral(); literal != nil {
		return func(*input) ref.Val { return literal }
	}
	if name := e.AsIdent(); name != "" {
		return func(in *input) ref.Val { return in.variable(name) }
	}
	if operand, key, ok := expression.Step(e); ok {
		return stepInto(shortcutOf(operand, false), key, exact)
	}
	if call := e.AsCall(); call.FunctionName() == operators.Add {
		return join(shortcutOf(call.Args()[0], false), shortcutOf(call.Args()[1], false))
	}
	return nil
}

func stepInto(container shortcut, key ref.Val, exact bool) shortcut {
	if container == nil {
		return nil
	}
	return func(in *input) ref.Val {
		members, ok := container(in).(traits.Mapper)
		switch {
		case !ok || members.Contains(key) != types.True:
			return nil
		case exact:
			return expression.ExactMember(members, key)
		default:
			return members.Get(key)
		}
	}
}

func join(left, right shortcut) shortcut {
	if left == nil || right == nil {
		return nil
	}
	return func(in *input) ref.Val {
		const longest = 1024 // beyond it the cost limit must see the work
		l, leftOK := left(in).(types.String)
		if r, rightOK := right(in).(types.String); leftOK && rightOK && len(l)+len(r) <= longest {
			return l + r
		}
		return nil
	}
}
