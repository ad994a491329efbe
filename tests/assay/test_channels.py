import json

import numpy as np
import pytest
import real_data

from scml_sc._assay import is_marker

TECHNICAL = """
    Time; TIME; Time (102.40 sec.); HDR-T; Event_length; Cell_length; Pulse Width; FSC-A; SSC.H; FSCA; SSC-B-A; VSSC-A;
    FS Lin; SS PEAK; BSC-A; Forward Scatter; DNA; DNA1; DNA-1; 191Ir_DNA1; DNA2(Ir193)Di; Ir193Di; X191Ir_DNA1;
    140Ce_Bead; EQ Beads; beadDist; Viability; Viability (v); Live/Dead; L/D; LiveDead Aqua; Zombie NIR-A; 7-AAD; DAPI;
    PI-A; Cisplatin; 195Pt_cisplatin; FVS780; Comp-APC-Cy7-A :: Live Dead; Center; Offset; Width; Residual; 190BCKG;
    event_number; Event #; file_number; SampleID; individual; label; cluster_id; FlowSOM_metacluster; leiden; BC3;
    102Pd_BC1; CD45_barcode; bc_separation_dist; tSNE1; UMAP_2; X_umap1; opt-SNE_tsne_1; scml1
"""
MARKERS = """
    TIM-3; Tim3; TIMD4; Timeless; TIMP1; DNAM-1; DNAJB1; DNA-PKcs; DNASE1; DNA2; Bc1; SSC5D; SSC4D; FSCN1; FSCB; BSCL2;
    FSH; SSH1; SS18; LDH; LDHA; PI3K; PIM1; PD-1; CD112; Cd109; CD116; Bcl-w; Clusterin; CLU; ID2; Idh1; SCML1; Scml2;
    Ki-67; HLA-DR; IFN-\u03b3; PC1; 127I_IdU; 209Bi_CD16; CD45RA(La139)Di; Nd144Di; Comp-DAPI-A :: CD4; FITC-A; 0
"""


@pytest.mark.parametrize(("names", "expected"), [(TECHNICAL, False), (MARKERS, True)], ids=["technical", "markers"])
def test_names(names, expected):
    assert [name for name in map(str.strip, names.split(";")) if is_marker([name])[0] != expected] == []


def test_channel_names_count_for_the_instrument_but_not_for_dyes():
    flags = is_marker(["Size", "Nuclei", "CD4", ""], ["FSC-A", "Ir191Di", "DAPI-A", "PE-A"])
    assert flags.tolist() == [False, False, True, True]


def test_names_that_depend_on_the_panel():
    assert is_marker(["DNA1", "DNA2", "BC1", "BC2", "PE-A", "PE-W"]).tolist() == [False] * 4 + [True, False]
    assert is_marker(["Nd144Di", "Nd145Di", "Ba138Di"]).tolist() == [True, True, False]
    assert is_marker(["Nd144Di", "145Nd_CD4", "146Nd_CD8", "170Er_CD3"]).tolist() == [False, True, True, True]


def test_empty_and_mismatched_input():
    assert is_marker([]).dtype == bool
    with pytest.raises(ValueError, match="2 marker names but 1 channel"):
        is_marker(["a", "b"], ["a"])


def test_real_helios_panel_keeps_its_30_antibodies():
    panels = json.loads(real_data.path("cytof/fcs/expected.json").read_text(encoding="utf-8"))
    panel = panels["cytof_helios_pdc_offset_off_by_one.fcs"]
    names = np.array(panel["marker_names"])
    antibodies = [name for name in names if any(part in name for part in ("_CD", "TCR", "HLA", "IgD"))]
    assert len(antibodies) == 30
    assert list(names[is_marker(names, panel["channel_names"])]) == antibodies


@pytest.mark.parametrize("name", ["pbmc3k", "paul15", "levine", "samusik"])
def test_no_real_gene_or_antibody_is_lost(name):
    names = real_data.read(name).var_names
    assert list(names[~is_marker(names)]) == []


@pytest.mark.parametrize(
    ("markers", "others"),
    [
        ("PE-A; APC-A; FITC-H; HLA-A; HLA-H", "PE-H; PE-W; APC-H"),
        ("FL1-H; FL2-H; FL3-H; FL4-H", "FL1-A; FL2-W"),
        ("CD8 Mean; BID; Nucleus CD3 Mean", "CD8 Max; CD8 Std Dev; Slide ID; TissueId; Blank-7; NegPrb12"),
        ("FL1-Log; FL2 Area", "FL1-Lin; FL2 Height"),
        ("Comp-PE-A; Comp-APC-A", "PE-A; APC-A"),
        ("CD3 BV421-A; CD4 PE-A", "UV1 (375)-A; B3 (530)-H; LightLoss (Violet)-A; Size (FSC); Diffusivity (SSC)"),
        ("CD3 BV421-A; CD4 PE-A", "Sorted; PhaseOffset; DropId; PlateLocationX; SaturatedChannels1; 488CH4-A"),
        ("B1-A; B2-A; R1-A", "FSC-A"),
        ("UV1 (375)-A; B3 (530)-A", "Time"),
        ("CD45; PanCK; SMA", "X_centroid; Y_centroid; Area; MajorAxisLength; Eccentricity; Solidity; CellID"),
        ("CD45; Vimentin", "Centroid X µm; Centroid Y µm; Nucleus: Area; Cell: Perimeter; centroid-0"),
        ("CD45; CD3", "X:X; Y:Y; size:size; Location_CenterMassIntensity_X_CD3; Parent_Nuclei; Number_Neighbors"),
        ("CD3 BV421-A; CD4 PE-A", "CD3 BV421-T; EventNumber0; DeltaTime1; Regions2; IndexSort; [AF color 1]-A"),
        ("153Eu_CD62L_Beads; FL1 INT LOG", "140Ce_Beads; 131Xe_Environ; 194Pt_Cis; FL1 PEAK LOG; FL1 INT LIN"),
        ("area; perimeter; length; weight", "label"),
    ],
)
def test_what_is_no_measurement_beside_the_markers(markers, others):
    names = np.array(f"{markers}; {others}".split("; "))
    assert "; ".join(names[is_marker(names)]) == markers


@pytest.mark.parametrize(("n_named", "n_kept"), [(0, 16), (1, 16), (8, 8)])
def test_one_named_detector_does_not_make_the_others_empty(n_named, n_kept):
    detectors = [f"V{i}-A" for i in range(1, 17)]
    assert is_marker([f"CD{i}" for i in range(n_named)] + detectors[n_named:], detectors).sum() == n_kept
