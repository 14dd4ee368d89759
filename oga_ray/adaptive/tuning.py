import os
_O = eval("dict(" + os.environ.get("O", "") + ")")
def T(name, default):
    return _O.get(name, default)
