"""Runs PTX on the host, by translating it back to LLVM assembly, an instruction at a time.

Meanings follow NVIDIA's "Parallel Thread Execution ISA". Only what LLVM writes for jaxstage is known, and any other
instruction is an error. So is one whose rounding the assembler may change, as `add.f64` without `.rn`.
"""

import ctypes
import re

import llvmlite.binding as llvm

from jaxstage.compiler import machine

FUNCTION = re.compile(r"\.(entry|func)\s+(?:\(([^)]*)\)\s*)?(\w+)\s*\(([^)]*)\)\s*\{\n(.*?)\n\}", re.S)
LIST = re.compile(r"\.global \.align \d+ \.[bu]8 (\w+)\[(\d+)\](?: = \{([^}]*)\})?;")
SPECIAL = {"%tid.x": "@thread", "%ctaid.x": "@block", "%ntid.x": "@block_size"}
ROUNDINGS = dict(rni="roundeven", rzi="trunc", rmi="floor", rpi="ceil")
UNSIGNED_TESTS = dict(lo="lt", ls="le", hi="gt", hs="ge")
# One block's threads, the last first, so that nothing can depend on their order.
RUN_BLOCK = """
@thread = internal global i32 0
@block = internal global i32 0
@block_size = internal global i32 0
@clock = global i64 0
@tick = internal global i64 0
define void @run_block(ptr %parameters, i32 %block, i32 %size, i64 %tick) {
entry:
  store i32 %block, ptr @block
  store i32 %size, ptr @block_size
  store i64 %tick, ptr @tick
  LOADS
  br label %next
next:
  %left = phi i32 [%size, %entry], [%thread, %next]
  %thread = sub i32 %left, 1
  store i32 %thread, ptr @thread
  call i64 @ENTRY(ARGUMENTS)
  %done = icmp eq i32 %thread, 0
  br i1 %done, label %end, label %next
end:
  ret void
}
"""


def width(kind):
    return 1 if kind == "pred" else int(kind[1:])


def llvm_type(kind):
    return {"f64": "double", "f32": "float"}.get(kind, f"i{width(kind)}")


def names_of(parameters):
    return [re.search(r"(\w+)(\[\d+\])?\s*$", text)[1] for text in parameters.split(",") if text.strip()]


class Function:
    """Each register and parameter is a variable of 64 bits, which an instruction reads at its own width."""

    def __init__(self, name, parameters, body, declarations):
        self.declarations, self.variables, self.lines, self.count = declarations, set(), [], 0
        for parameter in parameters:
            self.put(parameter, "b64", f"%given.{parameter}")
        for statement in re.split(r";|(?<=:)\n", re.sub(r"//.*|^\s*[{}]\s*(?=//|$)", "", body, flags=re.M)):
            self.statement(" ".join(statement.split()))
        signature = ", ".join(f"i64 %given.{parameter}" for parameter in parameters)
        allocations = [f"{variable} = alloca i64" for variable in sorted(self.variables)]
        self.text = "\n".join(
            [f"define internal i64 @{name}({signature}) {{", *allocations, *self.lines, "unreachable}"]
        )

    def let(self, instruction):
        self.count += 1
        self.lines.append(f"%t{self.count} = {instruction}")
        return f"%t{self.count}"

    def intrinsic(self, name, returns, *typed):
        self.declarations.add(f"declare {returns} @llvm.{name}({', '.join(x.split()[0] for x in typed)})")
        return self.let(f"call {returns} @llvm.{name}({', '.join(typed)})")

    def variable(self, name):
        self.variables.add(variable := f"%variable.{name.lstrip('%')}")
        return variable

    def resized(self, value, old, new, is_signed=False):
        operation = "trunc" if new < old else "sext" if is_signed else "zext"
        return value if old == new else self.let(f"{operation} i{old} {value} to i{new}")

    def get(self, operand, kind):
        if operand in SPECIAL:
            return self.let(f"load i32, ptr {SPECIAL[operand]}")
        if operand == "%clock64":
            now = self.let(f"add i64 {self.let('load i64, ptr @clock')}, {self.let('load i64, ptr @tick')}")
            self.lines.append(f"store i64 {now}, ptr @clock")
            return now
        if operand[:2] in ("0d", "0f"):
            bits = int(operand[2:], 16)
        elif operand[0] in "-0123456789":
            bits = int(operand.rstrip("U"), 0) % 2**64
        elif operand.startswith("list"):
            bits = f"ptrtoint (ptr @{operand} to i64)"
        else:
            bits = self.let(f"load i64, ptr {self.variable(operand)}")
        bits = self.resized(bits, 64, width(kind))
        return self.let(f"bitcast i{width(kind)} {bits} to {llvm_type(kind)}") if kind[0] == "f" else bits

    def put(self, register, kind, value):
        if kind[0] == "f":
            value = self.let(f"bitcast {llvm_type(kind)} {value} to i{width(kind)}")
        value = self.resized(value, width(kind), 64, kind[0] == "s")
        self.lines.append(f"store i64 {value}, ptr {self.variable(register)}")

    def address(self, operand, kind):
        base, _, offset = operand.strip("[]").partition("+")
        assert int(offset or 0) % (width(kind) // 8) == 0, f"{operand} is misaligned"
        total = self.let(f"add i64 {self.get(base, 'b64')}, {offset or 0}")
        return self.let(f"inttoptr i64 {total} to ptr")

    def label(self):
        self.count += 1
        return f"b{self.count}"

    def statement(self, text):
        if not text or text.startswith((".reg", ".param", ".pragma")):
            return
        if text.endswith(":"):
            self.lines += [f"br label %{text[:-1]}", text]
        elif text.startswith("@"):
            guard, instruction = text.split(" ", 1)
            inside, after = self.label(), self.label()
            targets = (after, inside) if guard[1] == "!" else (inside, after)
            self.lines += ["br i1 {}, label %{}, label %{}".format(self.get(guard.lstrip("@!"), "pred"), *targets)]
            self.lines.append(f"{inside}:")
            self.statement(instruction)
            self.lines += [f"br label %{after}", f"{after}:"]
        else:
            opcode, _, operands = text.partition(" ")
            name, *modifiers = opcode.split(".")
            handler = getattr(self, f"do_{name}", None)
            operands = [x.strip() for x in operands.split(",")]
            if handler:
                handler(modifiers, *operands)
            else:
                self.arithmetic(name, modifiers, *operands)

    def do_bra(self, _, target):
        self.lines += [f"br label %{target}", f"{self.label()}:"]

    def do_ret(self, *_):
        self.lines += [f"ret i64 {self.get('func_retval0', 'b64')}", f"{self.label()}:"]

    def do_call(self, _, *operands):
        names = [x.strip("() ") for x in operands]
        returned = names.pop(0) if operands[0].startswith("(") else "unused"
        arguments = ", ".join(f"i64 {self.get(name, 'b64')}" for name in names[1:])
        self.put(returned, "b64", self.let(f"call i64 @{names[0]}({arguments})"))

    def do_ld(self, modifiers, target, source):
        kind = modifiers[-1]
        if "param" in modifiers:
            return self.put(target, kind, self.get(source.strip("[]").removesuffix("+0"), kind))
        return self.put(target, kind, self.let(f"load {llvm_type(kind)}, ptr {self.address(source, kind)}"))

    def do_st(self, modifiers, target, source):
        kind = modifiers[-1]
        if "param" in modifiers:
            return self.put(target.strip("[]").removesuffix("+0"), kind, self.get(source, kind))
        return self.lines.append(f"store {llvm_type(kind)} {self.get(source, kind)}, ptr {self.address(target, kind)}")

    def do_mov(self, modifiers, target, source):
        self.put(target, modifiers[-1], self.get(source, modifiers[-1]))

    do_cvta = do_mov

    def do_selp(self, modifiers, target, yes, no, condition):
        kind, type_ = modifiers[-1], llvm_type(modifiers[-1])
        choices = f"{type_} {self.get(yes, kind)}, {type_} {self.get(no, kind)}"
        self.put(target, kind, self.let(f"select i1 {self.get(condition, 'pred')}, {choices}"))

    def do_setp(self, modifiers, target, left, right):
        test, kind = modifiers
        if kind[0] == "f":
            test = {"nan": "uno", "num": "ord"}.get(test) or ("u" + test[:2] if test.endswith("u") else "o" + test)
        elif test not in ("eq", "ne"):
            test = "u" + UNSIGNED_TESTS[test] if test in UNSIGNED_TESTS else kind[0] + test
        operands = f"{llvm_type(kind)} {self.get(left, kind)}, {self.get(right, kind)}"
        self.put(target, "pred", self.let(f"{'fcmp' if kind[0] == 'f' else 'icmp'} {test} {operands}"))

    def do_cvt(self, modifiers, target, source):
        *rounding, new, old = modifiers
        value, before, after = self.get(source, old), llvm_type(old), llvm_type(new)
        if rounding and rounding[0] in ROUNDINGS:
            value = self.intrinsic(f"{ROUNDINGS[rounding[0]]}.{old}", before, f"{before} {value}")
        else:
            assert rounding in ([], ["rn"]), rounding
        if old[0] == new[0] == "f":
            value = (
                value if old == new else self.let(f"{'fpext' if new > old else 'fptrunc'} {before} {value} to {after}")
            )
        elif old[0] == "f":
            is_nan = self.let(f"fcmp uno {before} {value}, 0.0")
            whole = self.intrinsic(f"fpto{new[0]}i.sat.{after}.{old}", after, f"{before} {value}")
            value = self.let(f"select i1 {is_nan}, {after} {-(2 ** (width(new) - 1))}, {after} {whole}")
        elif new[0] == "f":
            value = self.let(f"{old[0]}itofp {before} {value} to {after}")
        else:
            value = self.resized(value, width(old), width(new), old[0] == "s")
        self.put(target, new, value)

    def shifted(self, kind, value, distance, is_left):
        """Unlike LLVM's, a shift by the whole width or more is defined."""
        bits, type_ = width(kind), llvm_type(kind)
        distance = self.intrinsic("umin.i32", "i32", f"i32 {distance}", f"i32 {bits}")
        operation = "shl" if is_left else "ashr" if kind[0] == "s" else "lshr"
        half = self.let(f"lshr i32 {distance}, 1")
        for part in (half, self.let(f"sub i32 {distance}, {half}")):
            value = self.let(f"{operation} {type_} {value}, {self.resized(part, 32, bits)}")
        return value

    def do_shl(self, modifiers, target, value, distance, is_left=True):
        kind = modifiers[-1]
        self.put(target, kind, self.shifted(kind, self.get(value, kind), self.get(distance, "u32"), is_left))

    def do_shr(self, *arguments):
        self.do_shl(*arguments, is_left=False)

    def do_bfe(self, modifiers, target, value, start, length):
        kind = modifiers[-1]
        raised = self.shifted(kind, self.get(value, kind), width(kind) - int(start) - int(length), True)
        self.put(target, kind, self.shifted(kind, raised, width(kind) - int(length), False))

    def arithmetic(self, name, modifiers, target, *operands):
        kind = modifiers[-1]
        if kind[0] == "f":
            return self.put(target, kind, self.floating(name, modifiers, *(self.get(x, kind) for x in operands)))
        if name in ("mul", "mad"):
            return self.product(modifiers, target, *operands)
        type_, (first, *others) = llvm_type(kind), (self.get(x, kind) for x in operands)
        if name in ("min", "max"):
            value = self.intrinsic(f"{kind[0]}{name}.{type_}", type_, f"{type_} {first}", f"{type_} {others[0]}")
        elif name == "abs":
            value = self.intrinsic(f"abs.{type_}", type_, f"{type_} {first}", "i1 false")
        elif name in ("neg", "not"):
            value = self.let(f"sub {type_} 0, {first}" if name == "neg" else f"xor {type_} {first}, -1")
        else:
            assert name in ("add", "sub", "and", "or", "xor", "div", "rem"), f"unknown instruction {name}"
            value = self.let(f"{kind[0] * (name in ('div', 'rem'))}{name} {type_} {first}, {others[0]}")
        return self.put(target, kind, value)

    def product(self, modifiers, target, left, right, addend="0"):
        part, kind = modifiers
        bits = width(kind)
        long = bits if part == "lo" else 2 * bits
        left, right = (self.resized(self.get(x, kind), bits, long, kind[0] == "s") for x in (left, right))
        value = self.let(f"mul i{long} {left}, {right}")
        if part == "hi":
            value, long = self.resized(self.let(f"lshr i{long} {value}, {bits}"), long, bits), bits
        self.put(target, f"b{long}", self.let(f"add i{long} {value}, {self.get(addend, f'b{long}')}"))

    def floating(self, name, modifiers, *values):
        kind, type_ = modifiers[-1], llvm_type(modifiers[-1])
        is_exact = name in ("neg", "abs", "copysign", "min", "max")
        assert modifiers[:-1] == ([] if is_exact else ["rn"]), f"{name}.{'.'.join(modifiers)} may round otherwise"
        if name in ("add", "sub", "mul", "div", "neg"):
            return self.let(f"f{name} {type_} {', '.join(values)}")
        if name == "rcp":
            return self.let(f"fdiv {type_} 1.0, {values[0]}")
        function = dict(abs="fabs", min="minimumnum", max="maximumnum", sqrt="sqrt", fma="fma", copysign="copysign")
        values = values[::-1] if name == "copysign" else values  # PTX gives the sign first
        return self.intrinsic(f"{function[name]}.{kind}", type_, *(f"{type_} {x}" for x in values))


class Module:
    """`run_block(parameters, block, threads, tick)` runs one block. Each look at the clock advances it by `tick`."""

    def __init__(self, text):
        declarations, parts = set(), []
        for name, size, entries in LIST.findall(text):
            listed = [int(x) for x in entries.split(",") if x]
            content = "".join(f"\\{x:02X}" for x in listed + [0] * (int(size) - len(listed)))
            parts.append(f'@{name} = private constant [{size} x i8] c"{content}", align 8')
        for role, _, name, parameters, body in FUNCTION.findall(text):
            parts.append(Function(name, names_of(parameters), body, declarations).text)
            if role == "entry":
                self.entry, self.parameters = name, [text.split()[1] for text in parameters.split(",")]
        numbers = range(len(self.parameters))
        loads = [f"%a{i} = getelementptr i64, ptr %parameters, i64 {i}\n%p{i} = load i64, ptr %a{i}" for i in numbers]
        driver = RUN_BLOCK.replace("LOADS", "\n".join(loads)).replace("ENTRY", self.entry)
        parts.append(driver.replace("ARGUMENTS", ", ".join(f"i64 %p{i}" for i in numbers)))

        cpu, features = machine.host()
        target = llvm.Target.from_default_triple().create_target_machine(cpu=cpu, features=features, opt=0, jit=True)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly("\n".join([*declarations, *parts])), target)
        self._engine.finalize_object()
        signature = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int32, ctypes.c_int32, ctypes.c_int64)
        self.clock = ctypes.c_int64.from_address(self._engine.get_global_value_address("clock"))
        self.run_block = signature(self._engine.get_function_address("run_block"))
