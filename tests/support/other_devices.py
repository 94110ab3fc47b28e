"""Files of other GBT devices, built with astropy from their specifications."""

import numpy as np
from astropy.io import fits


def table(name, columns, **keywords):
    """`columns` maps a name to its form and values, and optionally its TDIM."""
    hdu = fits.BinTableHDU.from_columns(
        [
            fits.Column(column, form, array=values, dim=dim[0] if dim else None)
            for column, (form, values, *dim) in columns.items()
        ]
    )
    hdu.header["EXTNAME"] = name
    hdu.header.update(keywords)
    return hdu


def note_4_primary(instrument, **keywords):
    hdu = fits.PrimaryHDU()
    hdu.header.update(
        {
            "EXTEND": True,
            "ORIGIN": "NRAO Green Bank",
            "INSTRUME": instrument,
            "GBTMCVER": "3.4.5",
            "FITSVER": "2.3",
            "DATEBLD": "2002-06-26T20:16:27",
            "SIMULATE": 0,
            "DATE-OBS": "2002-06-26T20:25:42",
            "TIMESYS": "UTC",
            "TELESCOP": "NRAO_GBT",
            "OBJECT": "W3",
            "PROJID": "OTHER",
            "OBSID": "map",
            "SCAN": 4,
        }
        | keywords
    )
    return hdu


def spectrometer():
    flags = {"FFT": 0, "NYQUIST": 0, "SELFTEST": 0}
    ports = {
        "BANK": ("1A", ["A", "A"]),
        "PORT": ("1I", [9, 13]),
        **{name: ("1E", [1, 1]) for name in ("ATTENSET", "MEASPWR", "RATIO")},
        "LEVEL": ("1J", [9, 9]),
        "SPEED": ("1D", [1e8, 1e8]),
        "BANDWDTH": ("1D", [5e7, 5e7]),
        "FSTART": ("1D", [1e8, 1e8]),
    }
    states = {
        "BLANKTIM": ("1D", [0.1] * 4),
        "PHSESTRT": ("1D", [0, 0.25, 0.5, 0.75]),
        "SIGREF": ("1J", [0, 0, 1, 1]),
        "CAL": ("1J", [0, 1, 0, 1]),
    }
    samplers = {f"{n}_{side}": ports[n] for side in "AB" for n in ("BANK", "PORT")}
    signals = ("ISIGREF", "IASIGREF", "ICAL", "ESIGREF", "EASIGREF", "ECAL")
    actual = dict.fromkeys(signals, ("1J", [0] * 4))
    actual |= {"ISIGREF": ("1J", [1, 0, 1, 0]), "ICAL": ("1J", [1, 1, 0, 0])}
    data = {
        "DMJD": ("1D", 52451 + (73542 + 20 * np.arange(3)) / 86400),
        "INTEGRAT": ("8E", np.full((3, 4, 2), 4.5), "(2,4)"),
        "DATA": ("128E", np.ones((3, 4, 2, 16)), "(16,2,4)"),
    }
    timing = {"HBTLNGTH": 0.001, "HBTPERSW": 4000, "SWPERINT": 5, "UTCSTART": 73542.0}
    axes = {"TDESC2": "SAMPLER,ACT_STATE", "TDESC3": "LAG,SAMPLER,ACT_STATE"}
    lags = {"CRPIX1": 1.0, "CRVAL1": 0.0, "CDELT1": 1e-8}
    return fits.HDUList(
        [
            note_4_primary("Spectrometer", BANK="A", QUADRANT="1", NLAGS=16, MODE="1N2", **flags),
            table("PORT", ports),
            table("STATE", states, NUMPHASE=4, SWPERIOD=4.0, MASTER="Spectrometer"),
            table("SAMPLER", samplers, POLARIZE="AUTO", NUMSAMP=2, SAMPUSED="0 4"),
            table("ACT_STATE", actual),
            table("DATA", data, UTDSTART=52451, **axes, **lags, **timing),
        ]
    )


def dcr():
    when = {"SCAN": 4, "UTDATE": 52451, "UTCSTART": 73542.0}
    primary = fits.PrimaryHDU()
    primary.header.update(when, EXTEND=True, SCANID="map", PROJECT="OTHER", OBJECT="W3")
    primary.header.update(BACKEND="DCR", FITSVER="0.0", CYCLETIM=0.1, CYCLES=1, DURATION=0.1)
    primary.header.update(NPHASES=2, INPBNK="B", NRCVRS=2)
    states = {
        "BLANKTIM": ("1D", [0, 0]),
        "PHASETIM": ("1D", [0.05, 0.05]),
        "SIGREF": ("1B", [0, 0]),
        "CAL": ("1B", [0, 1]),
    }
    data = {
        "IFFLAG": ("1I", [0] * 5),
        "SUBSCAN": ("1J", range(1, 6)),
        "TIMETAG": ("1D", 52451 + (73542 + 0.1 * np.arange(5)) / 86400),
        "DATA": ("4J", np.ones((5, 2, 2)), "(2,2)"),
    }
    return fits.HDUList(
        [
            primary,
            table("STATE", states, TUNIT1="s", TUNIT2="s", MASTER="DCR", **when),
            table("RECEIVER", {"CHANNELID": ("1I", [0, 2]), "TESTDATA": ("1B", [0, 0])}, **when),
            table("DATA", data, CTYPE1="STATE", CTYPE2="RECEIVER", **when),
        ]
    )


def if_paths(*paths):
    """An IF file with only the columns that label a port: (backend, bank, port, feed, GHz)."""
    backends, banks, ports, feeds, gigahertz = zip(*paths, strict=True)
    columns = {
        "BACKEND": ("32A", backends),
        "BANK": ("2A", banks),
        "PORT": ("1J", ports),
        "RECEIVER": ("32A", ["Rcvr1_2"] * len(paths)),
        "FEED": ("1J", feeds),
        "POLARIZE": ("2A", ["X"] * len(paths)),
        "CENTER_SKY": ("1E", np.array(gigahertz) * 1e9),
        "BANDWDTH": ("1E", [8e7] * len(paths)),
    }
    return fits.HDUList([note_4_primary("IFManager"), table("IF", columns)])


def tcal_k(feed, gigahertz):
    """What `receiver_cal` holds. It is linear, so a band's mean is the value at its centre."""
    return {1: 9.0, 2: 12.0}[feed] + 0.1 * (gigahertz - 26)


def cal_table(feed, polarization, date, gigahertz, kelvin):
    columns = {"FREQUENCY": ("1E", np.array(gigahertz) * 1e9), "LOW_CAL_TEMP": ("1E", kelvin)}
    about = {"TESTDATE": date, "RECEPTOR": f"{polarization}{feed}"}
    return table("RX_CAL_INFO", columns, FEED=feed, POLARIZE=polarization, **about)


def receiver_cal(date="2010-12-01", scale=1):
    """A cal file of the Ka receiver, with stale tables around those that count."""
    band = np.linspace(26, 40, 8)
    primary = note_4_primary("Measurements", OBJECT="noise_diode", SCAN=0, RECEIVER="Rcvr26_40")
    primary.header["DATE-OBS"] = f"{date}T00:00:00"
    return fits.HDUList(
        [
            primary,
            cal_table(1, "R", "2004-09-01", [32, 35.5], [3.5, 3.6]),
            cal_table(1, "R", date, band, scale * tcal_k(1, band)),
            cal_table(2, "L", date, band, scale * tcal_k(2, band)),
            cal_table(2, "L", "2005-10-01", [32, 35.5], [3.3, 4.6]),
            cal_table(1, "L", date, [32, 35.5], [1, 1]),
        ]
    )


def later_ccb(small="1B", rows=100):
    """A CCB file as the observatory's later specification has it, with nothing that we add."""
    primary = note_4_primary("CCB", FITSVER="2.0", TELESCOP="NRAO_GBT_SIMULATOR")
    primary.header.update(ACTPSW="Both", INPSWSTA=True, INPSWSTB=True, ADCSAMPT=1e-7, SMPPERST=250)
    primary.header.update(CALCYCLN=10, CALOFFIG=8, LCALONIG=2, RCALONIG=0, BCALONIG=0, INTGPD=50)
    primary.header.update(PSWDT=50, CRISED=10, CFALLDT=5, RNDTRPDT=5, HOLDOFF=7, INTEGRAT=10000)
    lit = np.arange(rows) % 10 >= 8
    counts = np.random.default_rng(0).normal(2000, 1, (rows, 4, 2))
    counts[lit] += 300 * np.array([[0, 1], [1, 0], [1, 0], [0, 1]])
    data = table(
        "DATA",
        {
            "DMJD": ("1D", 52451 + (73542 + 0.005 * np.arange(rows)) / 86400),
            "SLAVEOK": ("4L", np.ones((rows, 4), bool)),
            "USABLE": ("1I", np.ones(rows)),
            "CALA": ("1L", lit),
            "CALB": ("1L", np.zeros(rows, bool)),
            "OVRFLOW": ("8L", np.zeros((rows, 4, 2), bool), "(2,4)"),
        },
    )
    words = fits.Column("DATA", "8J", bzero=2**31, dim="(2,4)", array=np.uint32(counts * 10000))
    return fits.HDUList(
        [
            primary,
            table(
                "PORT",
                {"BANK": ("1A", ["A"] * 2), "PORT": ("1I", [9, 13]), "SLAVE": (small, [2, 3])},
            ),
            table("CCBSTATE", {"PHIA": (small, [0, 0, 1, 1]), "PHIB": (small, [0, 1, 0, 1])}),
            fits.BinTableHDU.from_columns(data.columns + words, name="DATA"),
        ]
    )
