"""The chemical elements."""

from pufe_mpi.errors import InputError

_PERIODS = """X
H He
Li Be B C N O F Ne
Na Mg Al Si P S Cl Ar
K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr
Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe
Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn
Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr Rf Db Sg Bh Hs Mt Ds Rg Cn Nh Fl Mc Lv Ts Og"""
SYMBOLS = tuple(_PERIODS.split())  # indexed by atomic number
# u, of the isotopes of hydrogen that have symbols
ISOTOPE_MASSES = {"D": 2.01410178, "T": 3.01604928}


def atomic_number(symbol: str) -> int:
    """Z of a chemical symbol in any letter case."""
    standard = symbol.strip().capitalize()
    if standard not in SYMBOLS[1:]:
        raise InputError(f"{symbol!r} is not a chemical element; use a symbol such as 'Si'")
    return SYMBOLS.index(standard)
